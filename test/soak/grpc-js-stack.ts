// A hop on grpc-js, as server and as client.
import { once } from "node:events";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { abortable, background, current, withTimeout } from "connectrpc-context";
import {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} from "connectrpc-context/grpc-js";
import { collect } from "../support/calls.js";
import { PROBE } from "../support/grpc-js-probe.js";
import { open } from "./handler.js";

const Client = grpc.makeGenericClientConstructor(PROBE, "ProbeService");

export function dial(baseUrl, options) {
  const settings = {
    interceptors: [createGrpcClientInterceptor(options)],
    "grpc.enable_http_proxy": 0,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.initial_reconnect_backoff_ms": 20,
    "grpc.max_reconnect_backoff_ms": 100,
  };
  let client;
  return {
    async *forward(kind, text) {
      client ??= new Client(new URL(baseUrl).host, grpc.credentials.createInsecure(), settings);
      const { requestStream, responseStream } = PROBE[kind];
      const send = (...callback) => {
        open.calls++;
        if (!requestStream) return client[kind]({ text }, ...callback);
        return client[kind](...callback).end({ text });
      };
      yield* responseStream ? send().on("error", () => {}) : [await promisify(send)()];
    },
    async disconnect() {
      // A channel that is closed while it waits to reconnect still does, and keeps that connection.
      if (client) await promisify(client.waitForReady.bind(client))(Date.now() + 20_000);
      client?.close();
      client = undefined;
    },
  };
}

async function requestOf(call) {
  if (call.request) return call.request;
  const requests = [];
  call.on("data", (request) => requests.push(request));
  await abortable(current(), once(call, "end"));
  return requests[0];
}

function handlerFor(respond, kind) {
  async function answer(call) {
    const messages = respond(kind, (await requestOf(call)).text);
    if (!PROBE[kind].responseStream) return (await collect(messages))[0];
    for await (const message of messages) {
      if (!call.write(message)) await abortable(current(), once(call, "drain"));
    }
    call.end();
  }
  return (call, callback = (error) => error && call.emit("error", error)) =>
    answer(call).then((message) => callback(null, message), callback);
}

function count(_, call) {
  open.calls++;
  return new grpc.ServerInterceptingCall(call);
}

export async function serve(respond, port, options) {
  const server = new grpc.Server({
    interceptors: [createGrpcServerInterceptor({ ...options, trust: true }), count],
  });
  const handlers = Object.keys(PROBE).map((kind) => [kind, handlerFor(respond, kind)]);
  server.addService(PROBE, Object.fromEntries(handlers));
  const bind = promisify(server.bindAsync.bind(server));
  const address = `127.0.0.1:${await bind(`127.0.0.1:${port}`, grpc.ServerCredentials.createInsecure())}`;
  return {
    url: `http://${address}`,
    cut: () => server.drain(address, 0),
    async shutDown(graceMs) {
      const closed = promisify(server.tryShutdown.bind(server))();
      const within = async (ms) => {
        using patience = withTimeout(background(), ms);
        await Promise.race([closed, patience.done]);
      };
      await within(graceMs);
      options.base.cancel();
      await within(graceMs);
      // After this, grpc-js may still never call back from `tryShutdown`.
      server.forceShutdown();
    },
  };
}
