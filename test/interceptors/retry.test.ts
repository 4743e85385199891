import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createClientInterceptor,
  createRetryInterceptor,
  current,
  getRequestId,
  getTraceId,
  sleep,
  withCancel,
  withTimeout,
} from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { call, codeOf, everyKind, FETCH_WIRES, failure, forever } from "../support/calls.js";
import { expiring, until } from "../support/clock.js";
import { hop } from "../support/servers.js";

const down = (pushback) => () => {
  const metadata = pushback === undefined ? {} : { "grpc-retry-pushback-ms": pushback };
  throw new ConnectError("down", Code.Unavailable, metadata);
};
const fine = () => "fine";

describe.each(["before", "after", "without"])("retry %s the client interceptor", (order) => {
  /** A server that answers by `script`, and repeats its last step. */
  async function scripted(script, retry, { wire, client } = {}) {
    const attempts = [];
    const work = ({ requestHeader }) => {
      const previous = requestHeader.get("grpc-previous-rpc-attempts");
      const ids = `${getRequestId()} ${getTraceId()}`;
      attempts.push({ previous, ids, at: performance.now(), left: current().remainingMs() });
      return script[Math.min(attempts.length, script.length) - 1]();
    };
    const { clientWith } = await hop(everyKind(work), { wire });
    const [a, b] = [createRetryInterceptor(retry), createClientInterceptor(client)];
    const chain = { before: [a, b], after: [b, a], without: [a] }[order];
    return { attempts, client: clientWith(...chain) };
  }

  /** In memory and on a fake clock, so that the waits between attempts are exact. */
  async function timed(script, retry, { timeoutMs = Infinity, client: options, own } = {}) {
    const { client, attempts } = await scripted(script, retry, { wire: "memory", client: options });
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const start = performance.now();
    const result = codeOf(
      client.get({}, callOptions(withTimeout(background(), timeoutMs), own)),
    ).then((code) => [code, performance.now() - start]);
    await vi.runAllTimersAsync();
    const waits = attempts.slice(1).map(({ at }, i) => at - attempts[i].at);
    return { result: await result, waits, left: attempts.map(({ left }) => left) };
  }

  test.each(["grpc/2", "connect/1.1"])(
    "on %s numbers its attempts and keeps their IDs",
    async (wire) => {
      const { client, attempts } = await scripted(
        [down(), down(), fine],
        { initialBackoffMs: 1 },
        { wire },
      );
      expect(await call(client, "get")).toBe("fine");
      expect(attempts.map(({ previous }) => previous)).toEqual([null, "1", "2"]);
      expect(new Set(attempts.map(({ ids }) => ids)).size).toBe(order === "without" ? 3 : 1);
    },
  );

  test.each([
    ["get", {}, 3],
    ["put", {}, 3],
    ["unary", {}, 1],
    ["unary", { applies: () => true }, 3],
    ["serverStream", { applies: () => true }, 1],
    ["get", { codes: [Code.Aborted] }, 1],
  ])("tries %s with %o %d times", async (kind, options, count) => {
    const { client, attempts } = await scripted([down()], { initialBackoffMs: 1, ...options });
    expect([(await failure(call(client, kind))).rawMessage, attempts.length]).toEqual([
      "down",
      count,
    ]);
  });

  test.each([
    [0, [80, 240, 400]],
    [0.999999, [120, 360, 600]],
  ])("backs off with jitter (random %d)", async (random, expected) => {
    const spy = vi.spyOn(Math, "random").mockReturnValue(random);
    onTestFinished(() => spy.mockRestore());
    const { waits } = await timed([down()], {
      maxAttempts: 4,
      initialBackoffMs: 100,
      backoffMultiplier: 3,
      maxBackoffMs: 500,
    });
    expect(waits).toEqual(expected);
  });

  test("waits as the server says, and then starts its backoff anew", async () => {
    const { waits } = await timed([down(), down("700"), down()], {
      maxAttempts: 4,
      initialBackoffMs: 100,
      backoffMultiplier: 9,
    });
    expect(waits[1]).toBe(700);
    expect(waits[2]).toBeLessThanOrEqual(120);
  });

  test.each(["-1", "soon", "1.5", "2147483648"])("stops at a pushback of %s", async (pushback) => {
    expect((await timed([down(pushback)])).result).toEqual(["Unavailable", 0]);
  });

  test.each([
    { timeoutMs: 1000 },
    { own: { timeoutMs: 1000 } },
    ...(order === "without"
      ? []
      : [{ client: { defaultTimeoutMs: 1000 } }, { timeoutMs: 1300, client: { reserveMs: 300 } }]),
  ])("with %j sends the time really left, and begins no wait that cannot fit", async (options) => {
    const { result, left } = await timed([down("400")], { maxAttempts: 9 }, options);
    expect([result, left]).toEqual([
      ["Unavailable", 800],
      [1000, 600, 200],
    ]);
  });

  test("retries an attempt that hits its own timeout, until the deadline", async () => {
    const { result, left } = await timed(
      [forever],
      { maxAttempts: 9, perAttemptTimeoutMs: 100, initialBackoffMs: 0 },
      { timeoutMs: 250 },
    );
    expect([result, left]).toEqual([
      ["DeadlineExceeded", 250],
      [100, 100, 48],
    ]);
  });

  test("begins no wait that would leave an attempt under 10 ms", async () => {
    expect((await timed([down("995")], {}, { timeoutMs: 1000 })).result).toEqual([
      "Unavailable",
      0,
    ]);
  });

  test("does not retry another code that comes just as the attempt's time is up", async () => {
    const late = () =>
      sleep(current(), 95).then(() => Promise.reject(new ConnectError("", Code.NotFound)));
    expect((await timed([late], { perAttemptTimeoutMs: 100 })).result).toEqual(["NotFound", 95]);
  });

  test.each(FETCH_WIRES)("on %s, retries an attempt that hits its own timeout", async (wire) => {
    const options = { perAttemptTimeoutMs: 4000, initialBackoffMs: 1 };
    const { client, attempts } = await scripted([forever, fine], options, { wire });
    const arrived = until(() => attempts.length);
    expect(await expiring(() => call(client, "get"), arrived)).toBe("fine");
  });

  test("leaves a malformed timeout to be refused", async () => {
    const { client, attempts } = await scripted([fine], {});
    const code = await codeOf(client.get({}, { headers: { "grpc-timeout": "soon" } }));
    expect([code, attempts]).toEqual(["InvalidArgument", []]);
  });

  test("retries a slow attempt over a socket, but not a quick DeadlineExceeded", async () => {
    const quick = () => Promise.reject(new ConnectError("quick", Code.DeadlineExceeded));
    const { client, attempts } = await scripted([forever, quick], {
      perAttemptTimeoutMs: 4000,
      initialBackoffMs: 1,
    });
    const answer = expiring(
      () => client.get({}),
      until(() => attempts.length),
    );
    expect([(await failure(answer)).rawMessage, attempts.length]).toEqual(["quick", 2]);
  });

  test.each(["context", "signal"])("ends a wait at once when its %s is cancelled", async (how) => {
    const { client, attempts } = await scripted([down("600000")], {}, { wire: "memory" });
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const ctx = withCancel(background());
    const code = codeOf(
      client.get({}, how === "signal" ? { signal: ctx.signal } : callOptions(ctx)),
    );
    await vi.advanceTimersByTimeAsync(100);
    ctx.cancel();
    expect(await code).toBe("Canceled");
    await vi.runAllTimersAsync();
    expect(attempts).toHaveLength(1);
  });

  test.each([
    [undefined, 204],
    [false, 600],
  ])(
    "with throttle %s, 200 calls in an outage make at most %d attempts",
    async (throttle, most) => {
      const { client, attempts } = await scripted([down()], { throttle, initialBackoffMs: 1 });
      await Promise.all(Array.from({ length: 100 }, () => codeOf(client.get({}))));
      for (let i = 0; i < 100; i++) await codeOf(client.get({}));
      expect(attempts.length).toBe(most);
    },
  );
});

test("the throttle counts for each server, and successes refill it", async () => {
  const retry = createRetryInterceptor({
    initialBackoffMs: 0,
    maxAttempts: 2,
    throttle: { maxTokens: 4, tokenRatio: 0.5 },
  });
  let attempts = 0;
  const service = everyKind((_, text) => ++attempts && (text || down()()));
  const [one, two] = [
    (await hop(service)).clientWith(retry),
    (await hop(service)).clientWith(retry),
  ];
  const tries = async (client) => {
    attempts = 0;
    await codeOf(client.get({}));
    return attempts;
  };
  expect([await tries(one), await tries(one), await tries(two)]).toEqual([2, 1, 2]);
  for (let i = 0; i < 5; i++) await one.get({ text: "fine" });
  expect(await tries(one)).toBe(2);
});

test("a timeout for each attempt does not displace the client's default for the call", async () => {
  const left = [];
  const work = () => left.push(current().remainingMs()) && forever();
  const { clientWith } = await hop(everyKind(work), { wire: "memory" });
  const client = clientWith(
    createRetryInterceptor({ maxAttempts: 9, perAttemptTimeoutMs: 100, initialBackoffMs: 0 }),
    createClientInterceptor({ defaultTimeoutMs: 250 }),
  );
  expect(await codeOf(expiring(() => client.get({})))).toBe("DeadlineExceeded");
  expect(left).toEqual([100, 100, 48]);
});
