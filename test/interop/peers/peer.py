"""A grpcio peer: `serve`, or `call` with a JSON argument. It reports in lines of JSON."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf.wrappers_pb2 import StringValue

SERVICE = "probe.v1.ProbeService"


def report(value: object) -> None:
    print(json.dumps(value), flush=True)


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
    else:
        yield request


def serve() -> None:
    handler = grpc.unary_stream_rpc_method_handler(
        answer, StringValue.FromString, StringValue.SerializeToString
    )
    methods = grpc.method_handlers_generic_handler(
        SERVICE, {"Unary": handler, "ServerStream": handler}
    )
    server = grpc.server(ThreadPoolExecutor(2), [methods])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    report(f"http://127.0.0.1:{port}")
    sys.stdin.read()
    server.stop(0)


def call(order: dict) -> None:
    target = order["url"].removeprefix("http://")
    channel = grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)])
    grpc.channel_ready_future(channel).result(10)
    method = channel.unary_stream(
        f"/{SERVICE}/{order['method']}", StringValue.SerializeToString, StringValue.FromString
    )
    responses = method(
        StringValue(value=order["text"]),
        timeout=order["timeoutMs"] / 1000,
        metadata=list(order["headers"].items()),
    )
    threading.Thread(target=lambda: sys.stdin.readline() and responses.cancel()).start()
    try:
        message = [response.value for response in responses][0]
    except grpc.RpcError:
        message = responses.details()
    metadata = [*(responses.initial_metadata() or []), *(responses.trailing_metadata() or [])]
    ids = [value for name, value in metadata if name == "x-request-id"]
    report({"code": responses.code().value[0], "message": message, "requestIds": ids})


if sys.argv[1] == "serve":
    serve()
else:
    call(json.loads(sys.argv[2]))
