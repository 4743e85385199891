// The library's own instruments, against a count by hand.
import { Code, ConnectError } from "@connectrpc/connect";
import {
  continueWith,
  createAdmissionInterceptor,
  createClientInterceptor,
  createHedgingInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  withCancel,
} from "connectrpc-context";
import { createGrpcServerInterceptor } from "connectrpc-context/grpc-js";
import { openTelemetry } from "connectrpc-context/otel";
import { describe, expect, test } from "vitest";
import { call, codeOf, deferred, everyKind, forever, KINDS } from "../support/calls.js";
import { manualClock, until } from "../support/clock.js";
import { callGrpc, dialGrpc, serveGrpc } from "../support/grpc-js.js";
import { pointsOf } from "../support/metrics.js";
import { registerSdk } from "../support/otel.js";
import { hop } from "../support/servers.js";

const OVERRUN = "connectrpc_context.overrun.duration";
const CUT = "connectrpc_context.calls.cut";
const DURATION = "rpc.client.call.duration";
const GET = "probe.v1.ProbeService/Get";

describe.each(KINDS)("a handler of %s that overruns by 0.4 s", (kind) => {
  test.each([0, 1, 2])("has one sample under %i continueWith", async (count) => {
    const [sdk, clock, entered, gate] = [registerSdk(), manualClock(), deferred(), deferred()];
    const continuing = (next) => (req) => continueWith(withCancel(current()), next, req);
    const ours = createServerInterceptor({ telemetry: openTelemetry(), maxTimeoutMs: 1000 });
    const { plain } = await hop(
      everyKind(() => entered.resolve() ?? gate),
      { wire: "memory", interceptors: [ours, ...Array(count).fill(continuing)] },
    );
    const code = codeOf(call(plain, kind));
    await entered;
    await clock.advance(1400);
    gate.resolve();
    await clock.advance(0);
    expect([await code, await pointsOf(sdk, OVERRUN)]).toMatchObject([
      "DeadlineExceeded",
      [{ count: 1, sum: 0.4 }],
    ]);
  });
});

const WITH_CALLBACK = ["unary", "clientStream"];

test.each(WITH_CALLBACK)("a grpc-js handler of %s that overruns has one sample", async (kind) => {
  const [sdk, clock, entered] = [registerSdk(), manualClock(), deferred()];
  const handler = (_, callback) => entered.resolve(() => callback(null, {}));
  const ours = createGrpcServerInterceptor({ telemetry: openTelemetry(), maxTimeoutMs: 1000 });
  const { url } = await serveGrpc({ [kind]: handler }, [ours]);
  const code = codeOf(callGrpc(dialGrpc(url, []), kind));
  const finish = await entered;
  await clock.advance(1000);
  expect(await code).toBe("DeadlineExceeded");
  await clock.advance(400);
  finish();
  expect(await pointsOf(sdk, OVERRUN)).toMatchObject([{ count: 1, sum: 0.4 }]);
});

test("nine calls that leave admission's queue are no overruns", async () => {
  const [sdk, clock, gate] = [registerSdk(), manualClock(), deferred()];
  const ours = createServerInterceptor({ telemetry: openTelemetry() });
  const { plain } = await hop(
    everyKind(() => gate),
    { wire: "memory", interceptors: [ours, createAdmissionInterceptor({ maxConcurrency: 1 })] },
  );
  const leaving = new AbortController();
  for (let calls = 0; calls < 10; calls++) void codeOf(plain.get({}, { signal: leaving.signal }));
  await clock.advance(10);
  leaving.abort();
  await clock.advance(400);
  gate.resolve();
  await clock.advance(0);
  expect(await pointsOf(sdk, OVERRUN)).toEqual([{ "rpc.method": GET, count: 1, sum: 0.4 }]);
  expect(await pointsOf(sdk, "connectrpc_context.admission.wait.duration")).toMatchObject([
    { priority: "normal", result: "left", count: 9 },
  ]);
  expect(await pointsOf(sdk, CUT)).toMatchObject([
    { reason: "canceled", enforced: true, value: 10 },
  ]);
  expect(await pointsOf(sdk, "connectrpc_context.calls.without_deadline")).toEqual([
    { "rpc.method": GET, value: 10 },
  ]);
});

describe.each(["before", "after"])("%s the client interceptor", (order) => {
  const unavailable = () => Promise.reject(new ConnectError("down", Code.Unavailable));
  const retry = (options) =>
    createRetryInterceptor({ initialBackoffMs: 0, throttle: false, ...options });
  const hedging = () => createHedgingInterceptor({ delayMs: 1, throttle: false });

  /** A client with `interceptors`, whose server does `work` with the number of earlier attempts. */
  async function repeating(interceptors, work) {
    const sdk = registerSdk();
    const { clientWith, url } = await hop(
      everyKind(({ requestHeader }) =>
        work(Number(requestHeader.get("grpc-previous-rpc-attempts"))),
      ),
    );
    const ours = createClientInterceptor({ telemetry: openTelemetry() });
    const client =
      order === "before" ? clientWith(...interceptors, ours) : clientWith(ours, ...interceptors);
    const calls = async () =>
      (await pointsOf(sdk, DURATION)).map(
        (point) =>
          `${point.count} ${point["rpc.response.status_code"] ?? point["rpc.status_code"]} ${point["error.type"]}`,
      );
    return { sdk, client, calls, target: `dns:///${new URL(url).host}` };
  }

  test.each([
    ["retries", retry, unavailable],
    ["hedges", hedging, forever],
  ])("ten calls that succeed by their %s are ten points, and no cut", async (name, make, first) => {
    const { sdk, client, calls, target } = await repeating([make()], (before) =>
      before ? "" : first(),
    );
    for (let count = 0; count < 10; count++) await client.get({});
    expect([await calls(), await pointsOf(sdk, CUT)]).toEqual([["10 OK undefined"], []]);
    expect(await pointsOf(sdk, `grpc.client.call.${name}`)).toEqual([
      { "grpc.method": GET, "grpc.target": target, count: 10, sum: 10 },
    ]);
  });

  test("a call whose attempts all fail is one error, also under retry and hedging together", async () => {
    const { client, calls } = await repeating([retry(), hedging()], unavailable);
    await codeOf(client.get({}));
    expect(await calls()).toEqual(["1 UNAVAILABLE UNAVAILABLE"]);
  });

  test("a retried stream is one point, at its end", async () => {
    const { client, calls } = await repeating(
      [retry({ streams: true, applies: () => true })],
      (before) => (before ? "" : unavailable()),
    );
    await call(client, "serverStream");
    expect(await calls()).toEqual(["1 OK undefined"]);
  });

  test("a call that is cancelled with two attempts under way is one cut", async () => {
    const leaving = new AbortController();
    const { sdk, client, calls } = await repeating(
      [hedging()],
      (before) => (before && leaving.abort()) || forever(),
    );
    await codeOf(client.get({}, { signal: leaving.signal }));
    expect([await calls(), await pointsOf(sdk, CUT)]).toMatchObject([
      ["1 CANCELLED CANCELLED"],
      [{ side: "client", reason: "canceled", value: 1 }],
    ]);
  });

  test("what the throttle holds back is counted", async () => {
    const { sdk, client } = await repeating([retry({ throttle: { maxTokens: 2 } })], unavailable);
    for (const _ of [1, 2, 3]) await codeOf(client.get({}));
    expect(await pointsOf(sdk, "connectrpc_context.attempts.throttled")).toEqual([
      { "rpc.method": GET, value: 3 },
    ]);
  });
});

test.each(["ends", "never ends"])(
  "under enforce: false, a handler that %s is one cut, and a call with its signal a real one",
  async (fate) => {
    const [sdk, entered, telemetry] = [registerSdk(), deferred(), openTelemetry()];
    const { client } = await hop(
      everyKind(() => entered.resolve() ?? forever()),
      { client: { telemetry } },
    );
    const work = ({ signal }) =>
      client.put({}, { signal }).catch(fate === "ends" ? () => {} : forever);
    const { plain } = await hop(everyKind(work), { server: { telemetry, enforce: false } });
    const leaving = new AbortController();
    void codeOf(plain.get({}, { signal: leaving.signal }));
    await entered;
    leaving.abort();
    await until(() => sdk.spans.length === (fate === "ends" ? 2 : 1));
    const cuts = (await pointsOf(sdk, CUT)).map(
      ({ side, enforced, value }) => `${side} ${enforced} ${value}`,
    );
    expect(cuts.sort()).toEqual(["client true 1", "server false 1"]);
  },
);
