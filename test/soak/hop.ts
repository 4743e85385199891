// One of the three services. Each call's text is its plan: who it is, and what goes wrong where.
import { getEventListeners, setMaxListeners } from "node:events";
import http2 from "node:http2";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import {
  connectNodeAdapter,
  createGrpcTransport,
  Http2SessionManager,
} from "@connectrpc/connect-node";
import {
  background,
  createClientInterceptor,
  createServerInterceptor,
  current,
  describe,
  getBaggage,
  getRequestId,
  getTraceId,
  run,
  sleep,
  withCancel,
  withSignal,
} from "connectrpc-context";
import { recordArrival } from "connectrpc-context/node";
import { openTelemetry } from "connectrpc-context/otel";
import { listenOnLoopback, serveCommands, workerConfig } from "../../bench/support/worker.js";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { collect, streamOf } from "../support/calls.js";
import { faults, leftovers, NO_IDLE_TIMER, watchContext } from "./watch.js";

const { index, port, baseUrl } = workerConfig();
const base = withCancel(background());
const { signal: lasting } = new AbortController();
setMaxListeners(Infinity, lasting);
const open = { calls: 0, handlers: 0 };
const telemetry = openTelemetry();
const onCallEnd = () => open.calls--;
const count = (next) => (req) => {
  open.calls++;
  return next(req);
};

const sessionManager = baseUrl && new Http2SessionManager(baseUrl, NO_IDLE_TIMER);
const interceptors = [count, createClientInterceptor({ telemetry, onCallEnd })];
const next =
  baseUrl &&
  createClient(ProbeService, createGrpcTransport({ baseUrl, sessionManager, interceptors }));

function checkIds({ id }) {
  const seen = [getRequestId(), getTraceId(), getBaggage().get("id")];
  if (seen.some((one) => one !== id)) faults.push(`call ${id} saw ${seen}`);
}

async function* respond(kind, text) {
  const plan = JSON.parse(text);
  const fault = plan.at === index && plan.fault;
  watchContext(current());
  open.handlers++;
  try {
    checkIds(plan);
    // Left for the end of the call to clean up.
    await run(withSignal(current(), lasting), () => fault === "slow" && sleep(current(), plan.ms));
    if (fault === "deaf" || fault === "late") await sleep(background(), plan.ms);
    if (fault === "late" || fault === "crash") throw new Error(fault);
    if (fault === "refuse") throw new ConnectError(fault, Code.NotFound);
    for await (const message of next ? forward(kind, text) : produce(plan)) {
      yield message;
      checkIds(plan);
    }
  } finally {
    checkIds(plan);
    open.handlers--;
  }
}

async function* forward(kind, text) {
  const result = next[kind](
    kind === "bidi" || kind === "clientStream" ? streamOf({ text }, { text }) : { text },
  );
  yield* Symbol.asyncIterator in result ? result : [await result];
}

function* produce({ id, messages, padding }) {
  for (let i = 0; i < messages; i++) yield { text: id.padEnd(padding) };
}

const single = async (kind, text) => (await collect(respond(kind, text)))[0];
const textOf = async (requests) => (await collect(requests))[0].text;
const service = {
  unary: ({ text }) => single("unary", text),
  clientStream: async (requests) => single("clientStream", await textOf(requests)),
  serverStream: ({ text }) => respond("serverStream", text),
  async *bidi(requests) {
    yield* respond("bidi", await textOf(requests));
  },
};

const server = http2.createServer(
  connectNodeAdapter({
    routes: (router) => router.service(ProbeService, service),
    interceptors: [
      count,
      createServerInterceptor({ base, telemetry, onCallEnd, explainDeadlines: true }),
    ],
    contextValues: recordArrival,
    shutdownSignal: lasting,
  }),
);
const sockets = new Set();
server.on("connection", (socket) => sockets.add(socket.on("close", () => sockets.delete(socket))));

serveCommands(await listenOnLoopback(server, port), async (command) => {
  if (command === "cut") {
    for (const socket of sockets) socket.resetAndDestroy();
    return;
  }
  // A connection keeps the context of the call that opened it.
  if (sessionManager) sessionManager.abort();
  const report = await leftovers();
  const children = describe(base).split("\n").length - 1;
  Object.assign(report.left, open, {
    children,
    listeners: getEventListeners(lasting, "abort").length,
  });
  return report;
});
