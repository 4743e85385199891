import { execFile } from "node:child_process";
import http from "node:http";
import { promisify } from "node:util";
import { Code, ConnectError } from "@connectrpc/connect";
import { context, propagation, ROOT_CONTEXT, SpanStatusCode, trace } from "@opentelemetry/api";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { B3Propagator } from "@opentelemetry/propagator-b3";
import { AlwaysOffSampler, BatchSpanProcessor } from "@opentelemetry/sdk-trace-node";
import * as conventions from "@opentelemetry/semantic-conventions";
import {
  background,
  callOptions,
  contextOf,
  createClientInterceptor,
  createRetryInterceptor,
  current,
  getBaggage,
  getSpanId,
  getTraceId,
  injectHeaders,
  run,
  sleep,
  withBaggage,
  withCancel,
  withTimeout,
  withTraceId,
} from "connectrpc-context";
import { kUserId } from "connectrpc-context/keys";
import { recordArrival } from "connectrpc-context/node";
import { openTelemetry } from "connectrpc-context/otel";
import { describe, expect, test } from "vitest";
import {
  call,
  codeOf,
  collect,
  deferred,
  everyKind,
  forever,
  KINDS,
  streamOf,
} from "../support/calls.js";
import { SPAN_ID, TRACE_ID, TRACEPARENT } from "../support/observe.js";
import { registerSdk } from "../support/otel.js";
import { relay } from "../support/relay.js";
import { hop, listen } from "../support/servers.js";
import { paths } from "../support/span-paths.js";

const both = (options, server) => {
  const telemetry = openTelemetry(options);
  return { server: { telemetry, ...server }, client: { telemetry } };
};
const reasons = (spans) => spans.map((span) => span.attributes["connectrpc_context.end_reason"]);
const within = (tracer, name, fn) =>
  tracer.startActiveSpan(name, (span) => Promise.resolve(fn()).finally(() => span.end()));

describe.each(KINDS)("%s", (kind) => {
  test("has a client span, a server span and two durations, by the conventions", async () => {
    const options = both();
    const { spans, histograms } = registerSdk();
    const { client, url } = await hop(
      everyKind(() => `${getTraceId()} ${getSpanId()}`),
      { ...options, contextValues: recordArrival },
    );
    const answer = await call(client, kind, { timeoutMs: 9000 });
    expect(paths(spans)).toEqual(["client", "client>server"]);
    const [server, sender] = spans;
    expect(answer).toBe(`${server.spanContext().traceId} ${server.spanContext().spanId}`);
    const name = `probe.v1.ProbeService/${kind[0].toUpperCase()}${kind.slice(1)}`;
    const rpc = {
      [conventions.ATTR_RPC_SYSTEM_NAME]: "grpc",
      [conventions.ATTR_RPC_METHOD]: name,
      [conventions.ATTR_RPC_STATUS_CODE]: "OK",
    };
    const address = { "server.address": "127.0.0.1", "server.port": +new URL(url).port };
    const own = {
      "connectrpc_context.timeout_ms": 9000,
      "connectrpc_context.end_reason": "completed",
    };
    const peer = { "network.peer.address": "127.0.0.1", "network.peer.port": expect.any(Number) };
    expect([server.name, sender.name, server.status.code]).toEqual([
      name,
      name,
      SpanStatusCode.UNSET,
    ]);
    expect(server.attributes).toEqual({ ...rpc, ...address, ...own, ...peer });
    expect(sender.attributes).toEqual({ ...rpc, ...address, ...own });
    const all = await histograms();
    for (const [metric, attributes] of [
      [conventions.METRIC_RPC_SERVER_CALL_DURATION, rpc],
      [conventions.METRIC_RPC_CLIENT_CALL_DURATION, { ...rpc, ...address }],
    ]) {
      const [{ value, attributes: seen }] = all[metric].dataPoints;
      expect([
        all[metric].descriptor.unit,
        seen,
        value.count,
        value.buckets.boundaries.at(-1),
      ]).toEqual(["s", attributes, 1, 10]);
      expect(value.sum).toBeLessThan(9);
    }
  });

  test.each([
    ["deadline", ["deadline", "completed"]],
    ["canceled", ["canceled", "canceled"]],
    ["shutdown", ["shutdown", "completed"]],
  ])("ends each span once on %s", async (how, expected) => {
    const { spans, started } = registerSdk();
    const [base, ctx, entered] = [withCancel(background()), withCancel(background()), deferred()];
    const options = both({}, { base, maxTimeoutMs: how === "deadline" ? 50 : undefined });
    const { client } = await hop(
      everyKind(() => entered.resolve(current()) ?? forever()),
      options,
    );
    const code = codeOf(call(client, kind, callOptions(ctx)));
    const served = await entered;
    ({ canceled: ctx, shutdown: base })[how]?.cancel();
    await Promise.all([code, served.done]);
    ctx.cancel();
    base.cancel();
    expect([reasons(spans), started.length]).toEqual([expected, 2]);
  });

  test("is the parent of the handler's spans, which are the parents of its calls", async () => {
    const { spans, tracer } = registerSdk();
    const last = await hop(
      everyKind(() => ""),
      both(),
    );
    const work = () =>
      within(tracer, "step", () =>
        run(withTimeout(current(), 9000), () => call(last.client, kind)),
      );
    const first = await hop(everyKind(work), both());
    await call(first.plain, kind);
    expect(paths(spans)).toEqual([
      "server",
      "server>step",
      "server>step>client",
      "server>step>client>server",
    ]);
  });
});

test.each([true, false])(
  "with ambient: %s, the server span is active after each yield and in finally",
  async (ambient) => {
    const { spans, tracer } = registerSdk();
    async function* bidi() {
      try {
        yield {};
        tracer.startSpan("one").end();
        yield await sleep(background(), 1).then(() => ({}));
      } finally {
        tracer.startSpan("two").end();
      }
    }
    const { plain } = await hop({ bidi }, both({}, { ambient }));
    await collect(plain.bidi(streamOf({})));
    expect(paths(spans)).toEqual(["server", "server>one", "server>two"]);
  },
);

test("an abandoned stream's spans end with its context", async () => {
  const { spans } = registerSdk();
  async function* serverStream() {
    yield {};
    await forever();
  }
  const { client } = await hop({ serverStream }, both());
  const ctx = withCancel(background());
  await client.serverStream({}, callOptions(ctx))[Symbol.asyncIterator]().next();
  ctx.cancel();
  await expect.poll(() => reasons(spans)).toEqual(["canceled", "canceled"]);
});

test.each([
  ["grpc/2", Code.NotFound, "grpc", "NOT_FOUND", false],
  ["grpc-web/2", Code.Canceled, "grpc", "CANCELLED", false],
  ["connect/2", Code.ResourceExhausted, "connectrpc", "resource_exhausted", false],
  ["connect/2", Code.DeadlineExceeded, "connectrpc", "deadline_exceeded", true],
  ["grpc/2", undefined, "grpc", "INTERNAL", true],
])(
  "on %s, code %s is %s %s, and a server error: %s",
  async (wire, code, system, status, serverError) => {
    const { spans } = registerSdk();
    const { client } = await hop(
      everyKind(() => Promise.reject(code ? new ConnectError("", code) : new Error("boom"))),
      { wire, ...both() },
    );
    await codeOf(client.unary({}));
    const seen = spans.map(({ attributes: a, status }) => [
      a["rpc.system.name"],
      a["rpc.status_code"],
      a["error.type"],
      status.code,
    ]);
    const failed = [system, status, status, SpanStatusCode.ERROR];
    expect(seen).toEqual([
      serverError ? failed : [system, status, undefined, SpanStatusCode.UNSET],
      failed,
    ]);
    expect(spans[0].events.map((event) => event.attributes["exception.message"])).toEqual(
      code ? [] : ["boom"],
    );
  },
);

test("the user's propagator decides the headers", async () => {
  const { spans } = registerSdk({ propagator: new B3Propagator() });
  const sent = await (await relay(both()))(["b3", `${TRACE_ID}-${SPAN_ID}-1`], ["baggage", "a=1"]);
  expect(paths(spans)).toEqual(["remote>server", "remote>server>client"]);
  expect([sent.b3, sent.traceparent, sent.baggage]).toEqual([
    `${TRACE_ID}-${spans[0].spanContext().spanId}-1`,
    undefined,
    "a=1",
  ]);
});

test("the user's sampler decides the flag", async () => {
  const { spans } = registerSdk({ sampler: new AlwaysOffSampler() });
  const sent = await (await relay(both()))(["traceparent", TRACEPARENT], ["tracestate", "a=1"]);
  expect([spans, sent.tracestate]).toEqual([[], "a=1"]);
  expect(sent.traceparent).toMatch(new RegExp(`^00-${TRACE_ID}-(?!${SPAN_ID}).{16}-00$`));
});

test("baggage is the same through both APIs, and on the wire", async () => {
  registerSdk();
  const views = [];
  const look = () => {
    const theirs = propagation
      .getActiveBaggage()
      .getAllEntries()
      .map(([name, { value }]) => [name, value]);
    expect(Object.fromEntries(theirs)).toEqual(Object.fromEntries(getBaggage()));
    views.push(theirs.map(([name]) => name).join());
  };
  const around = (send) => {
    look();
    const changed = propagation
      .getActiveBaggage()
      .removeEntry("gone")
      .setEntry("otel", { value: "é" });
    return context.with(propagation.setBaggage(context.active(), changed), () => {
      look();
      return run(withBaggage(current(), "ours", "3"), () => look() ?? send());
    });
  };
  const sent = await (await relay({ ...both(), around }))(["baggage", "in=1;p=q,gone=2"]);
  expect(views).toEqual(["in,gone", "in,otel", "in,otel,ours"]);
  expect(sent.baggage).toBe("in=1;p=q,otel=%C3%A9,ours=3");
});

test("an untrusted caller's span is a link, and its baggage is dropped", async () => {
  const { spans } = registerSdk();
  const sent = await (await relay(both({}, { trust: false })))(
    ["traceparent", TRACEPARENT],
    ["baggage", "a=1"],
  );
  expect(paths(spans)).toEqual(["server", "server>client"]);
  expect(spans[1].links).toMatchObject([{ context: { traceId: TRACE_ID, spanId: SPAN_ID } }]);
  expect([sent.traceparent.includes(TRACE_ID), sent.baggage]).toEqual([false, undefined]);
});

test.each([{}, { propagator: new W3CTraceContextPropagator() }])(
  "with no SDK, IDs still travel (%#)",
  async (options) => {
    let spanId;
    const around = (send) => {
      spanId = getSpanId();
      return send().then((sent) => ({ ...sent, traceId: getTraceId() }));
    };
    const send = await relay({ ...both(options), around });
    const sent = await send(
      ["traceparent", TRACEPARENT],
      ["tracestate", "a=1"],
      ["baggage", "b=2"],
      ["x-request-id", "id"],
    );
    expect(sent).toMatchObject({
      traceId: TRACE_ID,
      tracestate: "a=1",
      baggage: "b=2",
      "x-request-id": "id",
    });
    expect(new Set([SPAN_ID, spanId, sent.traceparent.split("-")[2]]).size).toBe(3);
    const fresh = await send();
    expect(fresh.traceparent).toMatch(new RegExp(`^00-${fresh.traceId}-.{16}-01$`));
  },
);

test("a call's parent is the active span, unless its context names another trace", async () => {
  const { spans, tracer } = registerSdk();
  const { client } = await hop(
    everyKind(() => getTraceId()),
    both(),
  );
  await within(tracer, "job", async () => {
    await client.unary({});
    expect(await call(client, "unary", callOptions(withTraceId(background(), TRACE_ID)))).toBe(
      TRACE_ID,
    );
  });
  expect(paths(spans)).toEqual([
    "job",
    "job>client",
    "job>client>server",
    "remote>client",
    "remote>client>server",
  ]);
});

test("a span that was active when the server began to listen is no parent", async () => {
  const { spans, tracer } = registerSdk();
  const boot = trace.setSpan(context.active(), tracer.startSpan("boot"));
  const { plain } = await context.with(boot, () =>
    hop(
      everyKind(() => ""),
      both(),
    ),
  );
  await plain.unary({});
  expect(paths(spans)).toEqual(["server"]);
});

test("a context carries its span into a foreign callback, a plain client and a queue message", async () => {
  const { spans, tracer } = registerSdk();
  const last = await hop(
    everyKind(() => ""),
    { server: both().server },
  );
  const entered = deferred();
  const done = deferred();
  const first = await hop(
    everyKind((hctx) => entered.resolve(contextOf(hctx)) ?? done),
    both(),
  );
  const answer = first.plain.unary({});
  const ctx = await entered;
  const message = {};
  injectHeaders(ctx, message);
  await run(ctx, () => within(tracer, "step", () => last.client.unary({})));
  done.resolve();
  await answer;
  expect(paths(spans)).toEqual(["server", "server>step", "server>step>server"]);
  expect(message.traceparent).toContain(getSpanId(ctx));
});

test("a filtered method has no span and keeps the trace whole; a filter that throws costs only the span", async () => {
  const { spans, histograms } = registerSdk();
  const filtered = await relay(both({ filter: (method) => method.name !== "Unary" }));
  expect((await filtered(["traceparent", TRACEPARENT])).traceparent).toBe(TRACEPARENT);
  const broken = await relay(both({ filter: () => JSON.parse("{") }));
  expect((await broken(["traceparent", TRACEPARENT])).traceparent).toContain(TRACE_ID);
  expect([spans, await histograms()]).toEqual([[], {}]);
});

test.each([
  ["before", 2],
  ["after", 1],
])("retry %s the client interceptor makes %d client spans, in one trace", async (order, count) => {
  const { spans } = registerSdk();
  const options = both();
  const work = ({ requestHeader }) =>
    requestHeader.get("grpc-previous-rpc-attempts") ??
    Promise.reject(new ConnectError("", Code.Unavailable));
  const { clientWith } = await hop(everyKind(work), options);
  const chain = [
    createRetryInterceptor({ initialBackoffMs: 1 }),
    createClientInterceptor(options.client),
  ];
  await clientWith(...(order === "before" ? chain : chain.reverse())).get({});
  expect(spans.filter((span) => span.kind === 2)).toHaveLength(count);
  expect(new Set(spans.map((span) => span.spanContext().traceId)).size).toBe(1);
});

test("spans reach a receiver through the OTLP exporter", async () => {
  const received = deferred();
  const receiver = http.createServer(async (req, res) => {
    received.resolve([req.url, JSON.parse(Buffer.concat(await req.toArray()))]);
    res.end("{}");
  });
  const exporter = new OTLPTraceExporter({ url: `${await listen(receiver)}/v1/traces` });
  const { provider } = registerSdk({ spanProcessors: [new BatchSpanProcessor(exporter)] });
  const { client } = await hop(
    everyKind(() => getTraceId()),
    both(),
  );
  const traceId = await call(client, "bidi");
  await provider.shutdown();
  const [path, { resourceSpans }] = await received;
  const span = { traceId, name: "probe.v1.ProbeService/Bidi" };
  expect(path).toBe("/v1/traces");
  expect(resourceSpans[0].scopeSpans).toMatchObject([
    { scope: { name: "connectrpc-context" }, spans: [span, span] },
  ]);
});

test("under the real HTTP instrumentation there is one trace", async () => {
  // It patches node:http, and so gets a process of its own.
  const args = ["--import", "tsx", "test/support/http-instrumented.ts"];
  const { stdout } = await promisify(execFile)(process.execPath, args);
  expect(JSON.parse(stdout)).toEqual({
    fresh: ["POST", "POST>rpc"],
    continued: ["remote>POST", "remote>POST>rpc"],
    untrusted: ["remote>POST", "rpc"],
    route: ["POST", "POST>rpc"],
  });
});

test.each(KINDS)(
  "%s: a span under an extracted context is the parent of its calls",
  async (kind) => {
    const { spans, tracer } = registerSdk();
    const work = () => JSON.stringify([getTraceId(), Object.fromEntries(getBaggage())]);
    const last = await hop(everyKind(work), both());
    const message = { traceparent: TRACEPARENT, baggage: "message=1" };
    const send = () => call(last.client, kind);
    const consume = () =>
      context.with(propagation.extract(ROOT_CONTEXT, message), () =>
        within(tracer, "consume", () => send().then(() => run(withTimeout(current(), 9000), send))),
      );
    const { plain } = await hop(everyKind(consume), both());
    const answer = await call(plain, kind, { headers: { baggage: "request=1" } });
    expect(JSON.parse(answer)).toEqual([TRACE_ID, { message: "1", request: "1" }]);
    expect(paths(spans).filter((path) => path.endsWith("client"))).toEqual(
      Array(2).fill("remote>consume>client"),
    );
  },
);

test.each([{}, both()])(
  "traceHeaders: false leaves those out, and sends the rest (%#)",
  async (options) => {
    registerSdk();
    const propagate = { "x-user": kUserId };
    const send = await relay({
      server: { ...options.server, propagate, trust: true },
      client: { ...options.client, propagate, traceHeaders: false },
    });
    const kept = { "x-request-id": "id", "x-user": "u1" };
    const trace = { traceparent: TRACEPARENT, tracestate: "a=1", baggage: "b=2" };
    const sent = await send(...Object.entries({ ...kept, ...trace, "connect-timeout-ms": "9000" }));
    expect(sent).toMatchObject({ ...kept, "grpc-timeout": expect.any(String) });
    expect(Object.keys(trace).filter((name) => name in sent)).toEqual([]);
  },
);
