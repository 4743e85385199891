// A hop on Connect, with every interceptor of the library, and some of a user's between them.
import http2 from "node:http2";
import { setImmediate } from "node:timers/promises";
import { createClient } from "@connectrpc/connect";
import { connectNodeAdapter, createGrpcTransport } from "@connectrpc/connect-node";
import {
  continueWith,
  createAdmissionInterceptor,
  createClientInterceptor,
  createHedgingInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  getRequestId,
  withTimeout,
  withValue,
} from "connectrpc-context";
import { kUserId } from "connectrpc-context/keys";
import { createShutdown, recordArrival } from "connectrpc-context/node";
import { listenOnLoopback } from "../../bench/support/worker.js";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { collect, streamOf } from "../support/calls.js";
import { lasting, open } from "./handler.js";
import { SessionManager } from "./session-manager.js";
import { faults } from "./watch.js";

const count = (next) => (req) => {
  open.calls++;
  return next(req);
};

const auth = (next) => (req) =>
  continueWith(withTimeout(withValue(current(), kUserId, getRequestId()), 4000), next, req);

/** Holds a call for a turn, as one that fetches a token does. */
const token = (next) => async (req) => {
  req.header.set("authorization", await setImmediate("token"));
  return next(req);
};

let streams = 0;
/** Each stream has an idle timeout. One in eight is shorter than a slow handler or a stalled reader. */
export const IDLE = { idleTimeoutMs: () => (streams++ % 8 === 0 ? 100 : 4000) };

/** `Put` and `ServerStream` are retried, and `Get` is hedged too. The other methods are not idempotent. */
export const repeating = () => [
  createRetryInterceptor({
    initialBackoffMs: 5,
    streams: true,
    applies: ({ name }) => name !== "Unary",
  }),
  createHedgingInterceptor({ delayMs: 150, applies: ({ name }) => name === "Get" }),
];

/** The messages of a call of any kind. */
export async function* messagesOf(client, kind, text, options) {
  const streamsIn = kind === "bidi" || kind === "clientStream";
  const result = client[kind](streamsIn ? streamOf({ text }, { text }) : { text }, options);
  yield* Symbol.asyncIterator in result ? result : [await result];
}

export function dial(baseUrl, options) {
  const sessionManager = new SessionManager(baseUrl);
  const interceptors = [
    ...repeating(),
    count,
    createClientInterceptor({ ...options, ...IDLE }),
    token,
  ];
  const client = createClient(
    ProbeService,
    createGrpcTransport({ baseUrl, sessionManager, interceptors }),
  );
  return {
    forward: (kind, text) => messagesOf(client, kind, text),
    disconnect: () => sessionManager.abort(),
  };
}

export async function serve(respond, port, options) {
  async function* checked(kind, text) {
    for await (const message of respond(kind, text)) {
      if (current().value(kUserId) !== getRequestId()) faults.push(`${text} lost its user`);
      yield message;
    }
  }
  const single = async (kind, text) => (await collect(checked(kind, text)))[0];
  const textOf = async (requests) => (await collect(requests))[0].text;
  const service = {
    unary: ({ text }) => single("unary", text),
    get: ({ text }) => single("get", text),
    put: ({ text }) => single("put", text),
    clientStream: async (requests) => single("clientStream", await textOf(requests)),
    serverStream: ({ text }) => checked("serverStream", text),
    async *bidi(requests) {
      yield* checked("bidi", await textOf(requests));
    },
  };
  const server = http2.createServer(
    connectNodeAdapter({
      routes: (router) => router.service(ProbeService, service),
      interceptors: [
        count,
        createServerInterceptor({ ...options, ...IDLE, trust: true }),
        createAdmissionInterceptor({ maxConcurrency: 32 }),
        auth,
      ],
      contextValues: recordArrival,
      shutdownSignal: lasting,
    }),
  );
  const sockets = new Set();
  server.on("connection", (socket) =>
    sockets.add(socket.on("close", () => sockets.delete(socket))),
  );
  const shutDown = createShutdown(server, { base: options.base });
  return {
    url: await listenOnLoopback(server, port),
    cut() {
      for (const socket of sockets) socket.resetAndDestroy();
    },
    shutDown,
  };
}
