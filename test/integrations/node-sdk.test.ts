// OpenTelemetry as users run it: NodeSDK, with its instrumentations patching this whole process.
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import { createRequire, syncBuiltinESMExports } from "node:module";
import net from "node:net";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { context, trace } from "@opentelemetry/api";
import { HttpInstrumentation } from "@opentelemetry/instrumentation-http";
import { PgInstrumentation } from "@opentelemetry/instrumentation-pg";
import { PinoInstrumentation } from "@opentelemetry/instrumentation-pino";
import { UndiciInstrumentation } from "@opentelemetry/instrumentation-undici";
import { NodeSDK } from "@opentelemetry/sdk-node";
import { ParentBasedSampler, TraceIdRatioBasedSampler } from "@opentelemetry/sdk-trace-node";
import {
  background,
  contextFetch,
  createClientInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  extractHeaders,
  getLogger,
  getTraceId,
  injectHeaders,
  run,
  withBaggage,
} from "connectrpc-context";
import { contextMiddleware } from "connectrpc-context/node";
import { openTelemetry } from "connectrpc-context/otel";
import { contextPool, createDatabase } from "connectrpc-context/pg";
import { afterAll, beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { codeOf, deferred } from "../support/calls.js";
import { SPAN_ID, TRACE_ID } from "../support/observe.js";
import { startPostgres } from "../support/postgres.js";
import { dial, listen } from "../support/servers.js";
import { paths } from "../support/span-paths.js";

const require = createRequire(import.meta.url);
const spans = [];
let ratio = 1;
const root = {
  shouldSample: (...args) => new TraceIdRatioBasedSampler(ratio).shouldSample(...args),
};
const instrumentations = {
  http: new HttpInstrumentation({ ignoreIncomingRequestHook: (req) => "x-ignore" in req.headers }),
  undici: new UndiciInstrumentation(),
  pg: new PgInstrumentation(),
  pino: new PinoInstrumentation({ disableLogSending: true }),
};
Object.assign(process.env, { OTEL_METRICS_EXPORTER: "none", OTEL_LOGS_EXPORTER: "none" });
const sdk = new NodeSDK({
  autoDetectResources: false,
  sampler: new ParentBasedSampler({ root }),
  spanProcessors: [
    { onStart: (span) => spans.push(span), onEnd() {}, async forceFlush() {}, async shutdown() {} },
  ],
  instrumentations: Object.values(instrumentations),
});
sdk.start();
require("node:http");
afterAll(() => sdk.shutdown());

function instrument(names) {
  for (const name of ["http", "undici"]) instrumentations[name].disable();
  for (const name of names) instrumentations[name].enable();
  syncBuiltinESMExports();
}
beforeEach(() => {
  spans.length = 0;
  ratio = 1;
  instrument(["http", "undici"]);
});

const telemetry = openTelemetry();
const filtered = openTelemetry({ filter: () => false });
const inSpan = (name, fn) =>
  trace.getTracer("test").startActiveSpan(name, (span) => fn().finally(() => span.end()));

/** A callee that answers 503, and notes the header lines that it got. */
async function sink() {
  const requests = [];
  function note(req, res) {
    const lines = req.rawHeaders.flatMap((name, i, all) =>
      i % 2 ? [] : [[name.toLowerCase(), all[i + 1]]],
    );
    requests.push(lines);
    res.writeHead(...(req.url === "/away" ? [302, { location: other }] : [503])).end();
  }
  const [h1, other, h2] = await Promise.all(
    [http, http, http2].map((one) => listen(one.createServer(note))),
  );
  const all = (name) =>
    requests
      .at(-1)
      .filter((line) => line[0] === name)
      .map((line) => line[1]);
  return { h1, h2, requests, all };
}

const rpcTo =
  (wire, ...before) =>
  (callee, options) => {
    const chain = [...before, createClientInterceptor(options)];
    const client = dial(wire.endsWith("/2") ? callee.h2 : callee.h1, chain, wire);
    return () => codeOf(client.put({}));
  };

/** Each gives a function that makes a call to the sink. */
const OUTGOING = {
  gRPC: rpcTo("grpc/2"),
  "gRPC with retry": rpcTo(
    "grpc/2",
    createRetryInterceptor({ initialBackoffMs: 0, throttle: false }),
  ),
  "Connect on HTTP/1.1": rpcTo("connect/1.1"),
  "connect-web": rpcTo("connect-fetch/1.1"),
  contextFetch: (callee, options) => async () =>
    (await contextFetch(undefined, { sendIds: true, ...options })(callee.h1)).text(),
  injectHeaders: (callee, options) => async () => {
    const headers = {};
    injectHeaders(current(), headers, options);
    callee.requests.push(Object.entries(headers));
  },
};

/** Sends a request that no instrumentation sees, and resolves when `work` has been done. */
async function request(protocol, handlerFor, work, headers) {
  const done = deferred();
  const handler = handlerFor(() => work().then(done.resolve, done.reject));
  const url = await listen(protocol.createServer(handler));
  const path = "/probe.v1.ProbeService/Unary";
  const all = { ...headers, "content-type": "application/json" };
  if (protocol === http2) {
    const stream = http2.connect(url).request({ ":method": "POST", ":path": path, ...all });
    await once(stream.end("{}").resume(), "close");
  } else {
    const lines = Object.entries({ ...all, host: "a", connection: "close", "content-length": 2 });
    const socket = net.connect(new URL(url).port, "127.0.0.1").resume();
    socket.write(
      `POST ${path} HTTP/1.1\r\n${lines.map((line) => `${line.join(": ")}\r\n`).join("")}\r\n{}`,
    );
    await once(socket, "close");
  }
  await done;
}

const rpc = (protocol, options) => (work, headers) => {
  const handlerFor = (work) =>
    connectNodeAdapter({
      routes: (router) => router.service(ProbeService, { unary: () => work().then(() => ({})) }),
      interceptors: [createServerInterceptor(options)],
    });
  return request(protocol, handlerFor, work, headers);
};
const route = (protocol) => (work, headers) => {
  const handlerFor = (work) => (req, res) =>
    contextMiddleware({ telemetry })(req, res, () => work().then(() => res.end()));
  return request(protocol, handlerFor, work, headers);
};
const message = (options) => async (work, headers) => {
  using ctx = extractHeaders(background(), headers, options);
  await run(ctx, work);
};

/** Each does `work` under the context of a request with `headers`. */
const INCOMING = {
  "an RPC on HTTP/1.1": rpc(http, { telemetry }),
  "an RPC on HTTP/2": rpc(http2, { telemetry }),
  "a filtered RPC on HTTP/1.1": rpc(http, { telemetry: filtered }),
  "a filtered RPC on HTTP/2": rpc(http2, { telemetry: filtered }),
  "a route on HTTP/1.1": route(http),
  "a route on HTTP/2": route(http2),
  "a message": message({ telemetry }),
  "a message, with no telemetry option": message(),
};

const HEADERS = { "x-request-id": "id", "connect-timeout-ms": "9000", baggage: "a=1" };
const CALLERS = [
  { ratio: 1, sampled: true },
  { ratio: 0, sampled: false },
  { ratio: 0, flags: "01", sampled: true },
  { ratio: 1, flags: "00", sampled: false },
];
const idOf = (span) => span.spanContext().spanId;

describe.each([[["http", "undici"]], [["http"]], [["undici"]], [[]]])(
  "instrumented with %j",
  (names) => {
    describe.each(Object.entries(INCOMING))("%s", (_, receive) => {
      test.each(Object.entries(OUTGOING))(
        "that calls %s has one whole trace",
        async (_, sender) => {
          instrument(names);
          const callee = await sink();
          for (const [option, options] of Object.entries({
            telemetry: { telemetry },
            filtered: { telemetry: filtered },
            none: {},
          })) {
            const send = sender(callee, options);
            for (const [index, { flags, sampled, ...caller }] of CALLERS.entries()) {
              const ownSpan = index % 2 === (option === "none" ? 1 : 0);
              for (const inOwnSpan of flags ? [ownSpan] : [true, false]) {
                spans.length = 0;
                ratio = caller.ratio;
                const parent = flags && { traceparent: `00-${TRACE_ID}-${SPAN_ID}-${flags}` };
                await receive(inOwnSpan ? () => inSpan("work", send) : send, {
                  ...HEADERS,
                  ...parent,
                });

                const sent = callee.all("traceparent").map((text) => text.split("-"));
                const known = [undefined, ...(flags ? [SPAN_ID] : []), ...spans.map(idOf)];
                const parents = [
                  ...spans.map((span) => span.parentSpanContext?.spanId),
                  ...sent.filter((parts) => parts[3] === "01").map((parts) => parts[2]),
                ];
                const traces = new Set([
                  ...(flags ? [TRACE_ID] : []),
                  ...spans.map((span) => span.spanContext().traceId),
                  ...sent.map((parts) => parts[1]),
                ]);
                const work = spans.find(({ name }) => name === "work");
                expect({
                  case: [option, flags, ratio, inOwnSpan],
                  orphans: parents.filter((id) => !known.includes(id)),
                  traces: Math.max(1, traces.size),
                  traceparents: flags || inOwnSpan ? sent.length : Math.max(1, sent.length),
                  wronglySampled: sampled
                    ? sent.filter((parts) => parts[3] !== "01")
                    : [...spans, ...sent.filter((parts) => parts[3] !== "00")],
                  underWork:
                    !work ||
                    sent[0][2] === idOf(work) ||
                    spans.some((span) => span.parentSpanContext?.spanId === idOf(work)),
                  rest: [
                    callee.all("baggage"),
                    callee.all("x-request-id"),
                    callee.all("grpc-timeout").length + callee.all("connect-timeout-ms").length > 0,
                  ],
                }).toEqual({
                  case: [option, flags, ratio, inOwnSpan],
                  orphans: [],
                  traces: 1,
                  traceparents: 1,
                  wronglySampled: [],
                  underWork: true,
                  rest: [["a=1"], ["id"], true],
                });
              }
            }
          }
        },
      );
    });
  },
);

test.each(["connect-web", "contextFetch"])(
  "%s with no telemetry at all keeps the active span's trace",
  async (name) => {
    const callee = await sink();
    const send = OUTGOING[name](callee, {});
    await inSpan("job", () => run(withBaggage(background(), "a", "1"), send));
    expect([callee.all("traceparent").length, callee.all("baggage")]).toEqual([1, ["a=1"]]);
    expect(paths(spans)).toEqual(["job", "job>client", "job>client>server"]);
  },
);

test.each(["an RPC on HTTP/1.1", "a route on HTTP/1.1"])(
  "%s that the instrumentation ignores has no spans",
  async (name) => {
    const callee = await sink();
    const send = OUTGOING.gRPC(callee, { telemetry });
    await INCOMING[name](() => inSpan("work", send), { ...HEADERS, "x-ignore": "1" });
    expect([spans, callee.all("traceparent"), callee.all("x-request-id")]).toEqual([
      [],
      [],
      ["id"],
    ]);
  },
);

test.each(Object.entries(OUTGOING))(
  "%s with sendIds: false sends the deadline alone",
  async (_, sender) => {
    const callee = await sink();
    for (const options of [{ telemetry }, {}]) {
      await INCOMING["an RPC on HTTP/1.1"](sender(callee, { ...options, sendIds: false }), HEADERS);
      const names = callee.requests.at(-1).map(([name]) => name);
      expect(names.filter((name) => /trace|baggage|request-id/.test(name))).toEqual([]);
      expect(names.join()).toContain("timeout");
    }
  },
);

describe.each(Object.entries(OUTGOING))("with no telemetry at all, %s", (_, sender) => {
  test.each([
    [true, "a=1,ours=2"],
    [false, "ours=2"],
  ])("under trust: %s has the baggage %s", async (trust, baggage) => {
    const callee = await sink();
    const work = () => run(withBaggage(current(), "ours", "2"), sender(callee, {}));
    await rpc(http, { trust })(work, HEADERS);
    expect(callee.all("baggage")).toEqual([baggage]);
  });
});

test("no instrumentation takes the baggage to the origin that a redirect names", async () => {
  const callee = await sink();
  await INCOMING["an RPC on HTTP/1.1"](() => contextFetch()(`${callee.h1}/away`), HEADERS);
  expect([callee.requests.length, callee.all("baggage"), callee.all("traceparent").length]).toEqual(
    [2, [], 1],
  );
});

test("a message with no IDs belongs to the span that reads it, and one of its trace goes under it", async () => {
  await inSpan("poll", async () => {
    await INCOMING["a message"](() => inSpan("bare", async () => {}), {});
    const { traceId } = trace.getSpanContext(context.active());
    const traceparent = `00-${traceId}-${SPAN_ID}-01`;
    await INCOMING["a message"](() => inSpan("same", async () => {}), { traceparent });
  });
  expect(paths(spans)).toEqual(["poll", "poll>bare", "poll>same"]);
});

test("statements and log lines are in the call's trace", async () => {
  const server = await startPostgres();
  const pool = new (require("pg").Pool)({ ...server.config, max: 1 });
  // `end` resolves before the connection has closed, so it may still hear the server stop.
  pool.on("error", () => {});
  onTestFinished(() => pool.end().then(server.stop));
  const lines = [];
  const logger = require("pino")({}, { write: (line) => lines.push(JSON.parse(line)) });
  const db = createDatabase(pool);
  const work = async () => {
    getLogger().info(getTraceId());
    await db.transaction(() => contextPool(pool).query("SELECT 1"));
  };
  // Two at once, so that each gets the one connection from the other.
  await Promise.all([1, 2].map(() => rpc(http2, { telemetry, logger })(work, {})));
  const servers = spans.filter(({ name }) => name.includes("Unary"));
  const statements = spans.filter(({ name }) => name.startsWith("pg.query"));
  const under = (parent) =>
    statements.filter((span) => span.parentSpanContext?.spanId === idOf(parent));
  expect(servers.map((span) => under(span).length)).toEqual([3, 3]);
  expect(lines.map((line) => [line.trace_id, line.span_id])).toEqual(
    lines.map((line) => [line.traceId, line.spanId]),
  );
  expect(lines).toHaveLength(4);
});
