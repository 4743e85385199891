import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createClientInterceptor,
  createHedgingInterceptor,
  createRetryInterceptor,
  current,
  getRequestId,
  getTraceId,
  sleep,
  withCancel,
  withTimeout,
} from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { call, codeOf, deferred, everyKind, forever, SOCKET_WIRES } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { hop } from "../support/servers.js";

const fails =
  (code, ms = 0, pushback) =>
  async () => {
    if (ms) await sleep(current(), ms);
    throw new ConnectError("", code, pushback && { "grpc-retry-pushback-ms": pushback });
  };
const takes = (ms) => () => sleep(current(), ms);

describe.each(["before", "after"])("hedging %s the client interceptor", (order) => {
  /** A server that answers by `script`, and repeats its last step. */
  async function scripted(script, options, wire = "memory") {
    const attempts = [];
    async function work({ requestHeader }) {
      const previous = requestHeader.get("grpc-previous-rpc-attempts");
      const ids = `${getRequestId()} ${getTraceId()}`;
      const number = attempts.push({ previous, ids, ctx: current(), at: performance.now() });
      await script[Math.min(number, script.length) - 1]();
      return `${number}`;
    }
    const { clientWith } = await hop(everyKind(work), { wire });
    const chain = [createHedgingInterceptor(options), createClientInterceptor()];
    return { attempts, client: clientWith(...(order === "before" ? chain : chain.reverse())) };
  }

  /** On a fake clock. Gives the code, when it came, and when each attempt began. */
  async function timed(script, options, kind = "get", timeoutMs = 1000) {
    const { client, attempts } = await scripted(script, { delayMs: 100, ...options });
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const start = performance.now();
    const result = codeOf(call(client, kind, callOptions(withTimeout(background(), timeoutMs))));
    const ended = result.then((code) => [code, performance.now() - start]);
    await vi.runAllTimersAsync();
    return [...(await ended), attempts.map(({ at }) => at - start)];
  }

  test.each(SOCKET_WIRES)(
    "on %s, the first answer wins and the other is cancelled",
    async (wire) => {
      const script = [forever, () => {}];
      const { client, attempts } = await scripted(script, { delayMs: 20 }, wire);
      expect(await call(client, "get")).toBe("2");
      await attempts[0].ctx.done;
      expect(attempts.map(({ previous }) => previous).sort()).toEqual(["1", null]);
      expect([attempts[0].ctx.err.code, attempts[0].ids]).toEqual([Code.Canceled, attempts[1].ids]);
    },
  );

  const { Unavailable, ResourceExhausted, NotFound } = Code;
  const three = { maxAttempts: 3 };
  const open = { ...three, throttle: false };
  const tight = { ...three, throttle: { maxTokens: 3 } };
  test.each([
    ["a quick answer", [takes(99)], {}, ["OK", 99, [0]]],
    ["a first attempt that wins", [takes(150), forever], {}, ["OK", 150, [0, 100]]],
    ["three attempts", [forever, forever, takes(10)], three, ["OK", 210, [0, 100, 200]]],
    ["no answer", [forever], {}, ["DeadlineExceeded", 1000, [0, 100]]],
    ["no time for a hedge", [forever], { delayMs: 995 }, ["DeadlineExceeded", 1000, [0]]],
    ["an error that is the answer", [forever, fails(NotFound)], three, ["NotFound", 100, [0, 100]]],
    ["Unavailable", [fails(Unavailable, 10), takes(10)], {}, ["OK", 21, [0, 11]]],
    ["Unavailable twice", [fails(Unavailable, 10)], {}, ["Unavailable", 21, [0, 11]]],
    ["a pushback", [fails(Unavailable, 0, "300"), takes(10)], {}, ["OK", 310, [0, 300]]],
    ["a pushback of never", [fails(Unavailable, 0, "-1")], three, ["Unavailable", 0, [0]]],
    ["an overloaded server", [takes(500), fails(ResourceExhausted)], three, ["OK", 500, [0, 100]]],
    ["no throttle", [forever, fails(Unavailable, 10), takes(10)], open, ["OK", 121, [0, 100, 111]]],
    ["a throttle that is spent", [takes(500), fails(Unavailable)], tight, ["OK", 500, [0, 100]]],
    ["never, and a rival", [takes(500), fails(Unavailable, 0, "-1")], three, ["OK", 500, [0, 100]]],
  ])("with %s", async (_, script, options, expected) => {
    expect(await timed(script, options)).toEqual(expected);
  });

  test("a hedge that is due on a busy event loop waits for a pushback", async () => {
    const [clock, starts, gate] = [manualClock(), [], deferred()];
    const pushback = new ConnectError("", Unavailable, { "grpc-retry-pushback-ms": "2000" });
    const transport = (next) => (req) => (starts.push(performance.now()) === 1 ? gate : next(req));
    const { clientWith } = await hop(
      everyKind(() => {}),
      { wire: "memory" },
    );
    const chain = [createHedgingInterceptor({ delayMs: 100 }), createClientInterceptor()];
    const code = codeOf(
      clientWith(...(order === "before" ? chain : chain.reverse()), transport).get({}),
    );
    await clock.advance(0);
    const busy = vi.spyOn(performance, "now").mockReturnValue(performance.now() + 500);
    gate.reject(pushback);
    await clock.advance(0);
    busy.mockRestore();
    const early = starts.length;
    await clock.advance(2500);
    expect([early, await code]).toEqual([1, "OK"]);
  });

  test.each([
    ["unary", {}, [0]],
    ["unary", { applies: () => true }, [0, 100]],
    ["serverStream", { applies: () => true }, [0]],
  ])("%s with %o begins attempts at %j", async (kind, options, starts) => {
    expect((await timed([takes(500)], options, kind))[2]).toEqual(starts);
  });

  test.each([
    ["attempts", forever, 2],
    ["a pushback", fails(Unavailable, 0, "60000"), 1],
  ])("a cancel ends %s at once", async (_, step, count) => {
    const { client, attempts } = await scripted([step], { delayMs: count === 2 ? 1 : 30_000 });
    const ctx = withCancel(background());
    const code = codeOf(client.get({}, callOptions(ctx)));
    await expect.poll(() => attempts.length).toBe(count);
    ctx.cancel();
    await Promise.all(attempts.map((attempt) => attempt.ctx.done));
    expect(await code).toBe("Canceled");
  });
});

describe("with no options", () => {
  /** 1,000 calls, one every 10 ms. Gives their 99th percentile, and the attempts for each call. */
  async function offer(chain, msOf) {
    let attempts = 0;
    const work = () => msOf(attempts++)();
    const { clientWith } = await hop(everyKind(work), { wire: "memory" });
    const client = clientWith(...chain, createClientInterceptor());
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const times = [];
    for (let i = 0; i < 1000; i++) {
      const start = performance.now();
      void codeOf(client.get({})).then(() => times.push(performance.now() - start));
      await vi.advanceTimersByTimeAsync(10);
    }
    await vi.runAllTimersAsync();
    return { p99: times.sort((a, b) => a - b)[989], attempts: attempts / 1000 };
  }

  test("cuts the 99th percentile where one call in 25 stalls", async () => {
    const stalling = (n) => takes(n % 25 === 24 ? 500 : 10 + ((n * 7) % 13));
    const [plain, hedged] = [
      await offer([], stalling),
      await offer([createHedgingInterceptor()], stalling),
    ];
    expect(hedged.p99).toBeLessThanOrEqual(plain.p99 / 5);
    expect(hedged.attempts).toBeLessThanOrEqual(1.1);
  });

  test.each([
    ["an overload that keeps growing", (n) => takes(10 + n * 2)],
    ["a server that stalls every other call", (n) => takes(n > 100 && n % 2 ? 5000 : 10)],
    ["an outage", (n) => (n < 100 ? takes(10) : fails(Code.Unavailable))],
  ])("adds at most a tenth under %s", async (_, msOf) => {
    const { attempts } = await offer([createHedgingInterceptor()], msOf);
    expect([attempts > 1, attempts <= 1.1]).toEqual([true, true]);
  });
});

test.each([
  ["around", (hedging, retry) => [hedging, retry], 8800],
  ["inside", (hedging, retry) => [retry, hedging], 8600],
])("%s retry, all attempts have one ID and one default timeout", async (_, order, third) => {
  const seen = [];
  const script = [forever, fails(Code.Unavailable, 0, "300"), forever];
  const work = () => script[seen.push([getRequestId(), current().remainingMs()]) - 1]?.();
  const { clientWith } = await hop(everyKind(work), { wire: "memory" });
  const client = clientWith(
    ...order(createHedgingInterceptor({ delayMs: 100, maxAttempts: 3 }), createRetryInterceptor()),
    createClientInterceptor({ defaultTimeoutMs: 9000 }),
  );
  const clock = manualClock();
  const startedAt = performance.now();
  const ended = codeOf(client.get({})).then(() => performance.now() - startedAt);
  await clock.advance(20_000);
  expect(seen.slice(0, 3)).toEqual([9000, 8900, third].map((ms) => [seen[0][0], ms]));
  expect(await ended).toBeLessThanOrEqual(9000);
});

test.each([
  ["retry, then hedging", [Code.Aborted, Code.Aborted], false],
  ["a retry with a hedge in it", [Code.Aborted, Code.Unavailable], false],
  ["hedging, then retry", [Code.Unavailable, Code.Aborted], true],
])("after the client interceptor, the record counts all attempts of %s", async (_, codes, flip) => {
  const [left, attempts] = [[...codes], []];
  const { clientWith } = await hop(everyKind(() => (left[0] ? fails(left.shift())() : "")));
  const both = [
    createRetryInterceptor({ codes: [Code.Aborted], initialBackoffMs: 0 }),
    createHedgingInterceptor({ delayMs: 60_000 }),
  ];
  const ours = createClientInterceptor({ onCallEnd: ({ attempt }) => attempts.push(attempt) });
  await clientWith(ours, ...(flip ? both.reverse() : both)).get({});
  expect(attempts).toEqual([3]);
});
