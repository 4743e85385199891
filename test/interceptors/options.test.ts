import { AsyncLocalStorage } from "node:async_hooks";
import { Code, cors, createContextKey, createContextValues } from "@connectrpc/connect";
import {
  background,
  callOptions,
  contextOf,
  corsHeaders,
  createAdmissionInterceptor,
  createBackgroundTasks,
  createClientInterceptor,
  createHedgingInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  getRequestId,
  run,
  withCancel,
  withRequestId,
  withValue,
} from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { expect, onTestFinished, test, vi } from "vitest";
import { call, codeOf, everyKind, failure, KINDS } from "../support/calls.js";
import { naming } from "../support/errors.js";
import { captureLog, UUID } from "../support/observe.js";
import { hop } from "../support/servers.js";

const [kA, kB, kC] = ["a", "b", "c"].map((description) =>
  createContextKey("unset", { description }),
);

test.each(KINDS)(
  "%s: values come from base and from interceptors before and after",
  async (kind) => {
    const setting = (key, value) => (next) => (req) => {
      req.contextValues.set(key, value(req));
      return next(req);
    };
    const base = withValue(withValue(background(), kA, "base"), kB, "hidden");
    const interceptors = [
      setting(kB, () => "before"),
      createServerInterceptor({ base }),
      setting(kC, (req) => `after ${contextOf(req) === current()}`),
    ];
    const work = (hctx) =>
      [...[kA, kB, kC].map((key) => current().value(key)), hctx.values.get(kC)].join();
    const { plain } = await hop(everyKind(work), { interceptors });
    expect(await call(plain, kind)).toBe("base,before,after true,after true");
  },
);

test("a call's root is not under what is ambient, in memory too", async () => {
  const { plain } = await hop(
    everyKind(() => `${current().value(kA)} ${current().err}`),
    { wire: "memory" },
  );
  const outer = withCancel(withValue(background(), kA, "outer"));
  outer.cancel();
  expect(await run(outer, () => call(plain, "unary"))).toBe("unset undefined");
});

test("callOptions wins over the ambient context, and leaves the caller's values alone", async () => {
  const { clientWith } = await hop(everyKind(() => getRequestId()));
  const seen = [];
  const spy = (next) => (req) =>
    seen.push(req.contextValues.get(kA), getRequestId(contextOf(req))) && next(req);
  const client = clientWith(createClientInterceptor(), spy);
  const contextValues = createContextValues().set(kA, "mine");
  await run(withRequestId(background(), "ambient"), async () => {
    await client.unary({}, callOptions(withRequestId(background(), "explicit"), { contextValues }));
    await client.unary({}, { contextValues });
  });
  expect(seen).toEqual(["mine", "explicit", "mine", "ambient"]);
});

test.each(KINDS)("%s with ambient: false never touches AsyncLocalStorage", async (kind) => {
  const server = { ambient: false, logger: captureLog().logger };
  const last = await hop(
    everyKind((hctx) => getRequestId(contextOf(hctx))),
    { server },
  );
  const first = await hop(
    everyKind((hctx) => call(last.client, kind, callOptions(contextOf(hctx)))),
    { server },
  );
  const spies = ["run", "getStore", "enterWith"].map((name) =>
    vi.spyOn(AsyncLocalStorage.prototype, name),
  );
  onTestFinished(() => vi.restoreAllMocks());
  const id = await call(first.plain, kind, { headers: { "x-request-id": "id" } });
  expect([id, ...spies.map((spy) => spy.mock.calls.length)]).toEqual(["id", 0, 0, 0]);
});

test("contextOf says how to install the interceptor", async () => {
  const work = (hctx) => void expect(() => contextOf(hctx)).toThrow(/createServerInterceptor\(\)/);
  const { plain } = await hop(everyKind(work), { interceptors: [] });
  await plain.unary({});
});

test("corsHeaders has Connect's lists and the library's headers", () => {
  expect(corsHeaders.allowedMethods).toEqual(cors.allowedMethods);
  const sent = [
    "x-request-id",
    "traceparent",
    "tracestate",
    "baggage",
    "grpc-previous-rpc-attempts",
  ];
  expect(corsHeaders.allowedHeaders).toEqual([...cors.allowedHeaders, ...sent]);
  expect(corsHeaders.exposedHeaders).toEqual([
    ...cors.exposedHeaders,
    "x-request-id",
    "grpc-retry-pushback-ms",
    "connectrpc-context-refused",
  ]);
});

const BAD = new Map([
  [
    createServerInterceptor,
    [
      { base: {} },
      { defaultTimeoutMs: 0 },
      { maxTimeoutMs: Number.NaN },
      { minTimeoutMs: -1 },
      { minTimeoutMs: 9, maxTimeoutMs: 5 },
      { trust: "yes" },
      { ambient: 0 },
      { explainDeadlines: "no" },
      { sampleRate: 2 },
      { requestIdHeader: "a b" },
      { requestIdHeader: "grpc-timeout" },
      { generateRequestId: "id" },
      { propagate: { "x-a": "key" } },
      { propagate: { "Content-Type": kA } },
      { propagate: { "x-request-id": kA } },
      { propagate: [kA] },
      { logger: { info() {} } },
      { telemetry: openTelemetry },
      { onCallEnd: true },
    ],
  ],
  [
    createClientInterceptor,
    [{ defaultTimeoutMs: "5" }, { reserveMs: Infinity }, { sendIds: "no" }],
  ],
  [
    createRetryInterceptor,
    [
      { maxAttempts: 0 },
      { maxAttempts: 1.5 },
      { initialBackoffMs: -1 },
      { maxBackoffMs: Number.NaN },
      { backoffMultiplier: 0 },
      { codes: ["Unavailable"] },
      { perAttemptTimeoutMs: 0 },
      { perAttemptTimeoutMs: "5" },
      { throttle: { maxTokens: 0 } },
      { throttle: 1 },
      { applies: true },
    ],
  ],
  [createAdmissionInterceptor, [{ maxConcurrency: 0 }, { maxQueue: -1, maxConcurrency: 1 }]],
  [
    createHedgingInterceptor,
    [{ delayMs: -1 }, { maxAttempts: 0 }, { throttle: 1 }, { applies: 1 }],
  ],
  [createBackgroundTasks, [{ timeoutMs: 0 }, { maxPending: 0 }, { onError: 1 }]],
  [
    openTelemetry,
    [{ tracerProvider: {} }, { meterProvider: {} }, { propagator: {} }, { filter: [] }],
  ],
]);

test.each(
  [...BAD].flatMap(([create, all]) => all.map((options) => [create.name, options, create])),
)("%s(%o) throws, naming the option", (_, options, create) => {
  expect(() => create(options)).toThrow(naming(Object.keys(options)[0]));
});

test.each([
  ["maxTimeoutMs", () => Number.NaN, "maxTimeoutMs"],
  ["trust", () => JSON.parse("{"), "JSON"],
  ["generateRequestId", () => "two words", "x-request-id"],
])(
  "a faulty %s function fails its call as Internal, with an ID and a log line",
  async (name, fn, logged) => {
    const { logger, lines } = captureLog();
    const work = vi.fn();
    const { plain } = await hop(everyKind(work), { server: { [name]: fn, logger } });
    const error = await failure(plain.unary({}));
    expect([error.code, work.mock.calls.length]).toEqual([Code.Internal, 0]);
    expect(error.metadata.get("x-request-id")).toMatch(UUID);
    expect(lines[0].err.message).toContain(logged);
  },
);

test("a timeout that is no number fails its call", async () => {
  const { client, plain } = await hop(everyKind(() => ""));
  expect(await codeOf(client.unary({}, { headers: { "grpc-timeout": "soon" } }))).toBe(
    "InvalidArgument",
  );
  expect(await codeOf(call(plain, "bidi", { headers: { "grpc-timeout": "soon" } }))).toBe(
    "InvalidArgument",
  );
});
