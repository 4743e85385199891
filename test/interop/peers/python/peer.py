"""A grpcio peer. test/support/peer-suite.ts says what it must do, and programs.ts how it is run."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf.wrappers_pb2 import StringValue

SERVICE = "probe.v1.ProbeService"
released = threading.Event()
channels: dict[str, grpc.Channel] = {}


def report(value: object) -> None:
    sys.stdout.write(json.dumps(value) + "\n")
    sys.stdout.flush()


def answer(request: StringValue, context: grpc.ServicerContext):
    ended = threading.Event()
    context.add_callback(ended.set)
    headers = dict(context.invocation_metadata())
    report({"leftMs": context.time_remaining() * 1000, "headers": headers})
    if request.value == "fail":
        context.abort(grpc.StatusCode.NOT_FOUND, "gone")
    if request.value == "hang":
        ended.wait()
        report("ended")
        return
    if request.value == "hold":
        released.wait()
    yield request


def serve(port: str) -> None:
    handler = grpc.unary_stream_rpc_method_handler(
        answer, StringValue.FromString, StringValue.SerializeToString
    )
    methods = grpc.method_handlers_generic_handler(
        SERVICE, {"Unary": handler, "ServerStream": handler}
    )
    server = grpc.server(ThreadPoolExecutor(2), [methods], options=[("grpc.so_reuseport", 0)])
    port = server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    report(f"http://127.0.0.1:{port}")
    for line in sys.stdin:
        if line == "stop\n":
            server.stop(60)
        else:
            released.set()
    server.stop(0)


def start_call(number, url, method, text, timeout_ms, *headers):
    if url not in channels:
        target = url.removeprefix("http://")
        channels[url] = grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)])
        grpc.channel_ready_future(channels[url]).result(10)
    send = channels[url].unary_stream(
        f"/{SERVICE}/{method}", StringValue.SerializeToString, StringValue.FromString
    )
    responses = send(
        StringValue(value=text),
        timeout=int(timeout_ms) / 1000,
        metadata=[tuple(header.split("=", 1)) for header in headers],
    )

    def finish() -> None:
        try:
            message = [response.value for response in responses][0]
        except grpc.RpcError:
            message = responses.details()
        metadata = [*(responses.initial_metadata() or []), *(responses.trailing_metadata() or [])]
        ids = [value for name, value in metadata if name == "x-request-id"]
        code = responses.code().value[0]
        report({"number": number, "code": code, "message": message, "requestIds": ids})

    threading.Thread(target=finish).start()
    return responses


def call() -> None:
    calls = {}
    report("ready")
    for line in sys.stdin:
        number, *order = line.split()
        if order:
            calls[number] = start_call(number, *order)
        else:
            calls[number].cancel()


if sys.argv[1] == "serve":
    serve(sys.argv[2])
else:
    call()
