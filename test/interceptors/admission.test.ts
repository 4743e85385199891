import { Code } from "@connectrpc/connect";
import {
  background,
  createAdmissionInterceptor,
  createServerInterceptor,
  current,
  getRequestId,
  sleep,
} from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import {
  call,
  codeOf,
  deferred,
  everyKind,
  failure,
  KINDS,
  timeoutHeader,
} from "../support/calls.js";
import { captureLog } from "../support/observe.js";
import { hop } from "../support/servers.js";

/** A server behind admission. `arrived` has the context of each call that has reached it. */
async function admitting(impl, options, wire) {
  const arrived = [];
  const note = (next) => (req) => arrived.push(current()) && next(req);
  const interceptors = [createServerInterceptor(), note, createAdmissionInterceptor(options)];
  const { plain } = await hop(impl, { interceptors, wire });
  return { plain, arrived, count: (n) => expect.poll(() => arrived.length).toBe(n) };
}

describe.each(KINDS)("%s", (kind) => {
  const options = { maxConcurrency: 1, maxQueue: 1, applies: () => true };

  test("waits for a slot under its own context, and is refused when the queue is full", async () => {
    const gate = deferred();
    const { plain, count } = await admitting(
      everyKind(() => gate.then(() => getRequestId())),
      options,
    );
    const send = (id) => call(plain, kind, { headers: { "x-request-id": id } });
    const answers = [send("first"), send("second")];
    await count(2);
    const error = await failure(send("third"));
    expect([error.code, error.rawMessage]).toEqual([
      Code.ResourceExhausted,
      expect.stringContaining("queue of 1 is full"),
    ]);
    gate.resolve();
    expect(await Promise.all(answers)).toEqual(["first", "second"]);
  });

  test("keeps its slot until the handler returns, and leaves the queue when it is cancelled", async () => {
    const gate = deferred();
    const started = [];
    const { plain, arrived, count } = await admitting(
      everyKind((_, text) => started.push(text) && gate),
      options,
    );
    expect(await codeOf(call(plain, kind, timeoutHeader("grpc", 50), "stuck"))).toBe(
      "DeadlineExceeded",
    );
    const caller = new AbortController();
    const cancelled = codeOf(call(plain, kind, { signal: caller.signal }, "cancelled"));
    await count(2);
    caller.abort();
    await Promise.all([cancelled, arrived[1].done]);
    const next = codeOf(call(plain, kind, {}, "next"));
    await count(3);
    expect(started).toEqual(["stuck"]);
    gate.resolve();
    expect([await next, started]).toEqual(["OK", ["stuck", "next"]]);
  });

  test("gives its slot back when the handler fails", async () => {
    const { plain } = await admitting(
      everyKind(() => JSON.parse("{")),
      options,
    );
    for (let i = 0; i < 4; i++) expect(await codeOf(call(plain, kind))).toBe("Internal");
  });
});

test("streams pass by default", async () => {
  const gate = deferred();
  const { plain, count } = await admitting(
    everyKind((_, text) => (text ? "passed" : gate)),
    { maxConcurrency: 1, maxQueue: 0 },
  );
  const first = plain.unary({});
  await count(1);
  expect([await codeOf(plain.put({})), await call(plain, "bidi", {}, "x")]).toEqual([
    "ResourceExhausted",
    "passed",
  ]);
  gate.resolve();
  await first;
});

test("without the server interceptor before it, it says so", async () => {
  const { logger, lines } = captureLog();
  const watch = (next) => (req) =>
    next(req).catch((error) => logger.error(error.message) ?? Promise.reject(error));
  const { plain } = await hop(
    everyKind(() => ""),
    { interceptors: [watch, createAdmissionInterceptor({ maxConcurrency: 1 })] },
  );
  expect([await codeOf(plain.unary({})), lines[0].msg]).toEqual([
    "Internal",
    expect.stringContaining("createServerInterceptor()"),
  ]);
});

describe("on a fake clock", () => {
  /** Each call names its own service time. */
  async function simulate(maxConcurrency) {
    const work = (_, ms) => sleep(current(), +ms);
    const { plain } = await admitting(everyKind(work), { maxConcurrency }, "memory");
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const send = (ms, timeoutMs, method = "unary") =>
      plain[method]({ text: `${ms}` }, { timeoutMs });
    /** Sends a call every `gapMs`, and gives their codes. */
    const offer = async (count, gapMs, next) => {
      const codes = [];
      for (let i = 0; i < count; i++) {
        codes.push(codeOf(next(i)));
        await vi.advanceTimersByTimeAsync(gapMs);
      }
      return codes;
    };
    const settle = (codes) => vi.runAllTimersAsync().then(() => Promise.all(codes));
    return { send, offer, settle };
  }

  test("a hopeless call is refused at once, for the method that is known to be slow", async () => {
    const { send, offer, settle } = await simulate(2);
    await offer(5, 100, () => send(100, 1000));
    const error = await failure(send(100, 50));
    expect(error.message).toBe(
      "[resource_exhausted] not admitted: the call cannot finish in time: it has 50 ms and needs about 100 ms",
    );
    expect(await settle([codeOf(send(10, 50, "put"))])).toEqual(["OK"]);
  });

  test("at four times its capacity it stays full, and calls with no deadline are served", async () => {
    const { send, offer, settle } = await simulate(2);
    const codes = await settle(await offer(600, 5, (i) => send(40, i % 50 ? 300 : undefined)));
    expect(codes.filter((code) => code === "OK").length).toBeGreaterThanOrEqual(150);
    expect(codes.slice(100)).not.toContain("DeadlineExceeded");
    expect(new Set(codes.filter((_, i) => i % 50 === 0))).toEqual(new Set(["OK"]));
  });

  test("a burst may fill its time, but in a lasting overload answers have time to spare", async () => {
    const { send, offer, settle } = await simulate(1);
    await offer(5, 50, () => send(40, 1000));
    expect(new Set(await settle(await offer(20, 0, () => send(40, 1000))))).toEqual(
      new Set(["OK"]),
    );
    const took = [];
    const timed = (start) => send(40, 1000).then(() => took.push(performance.now() - start));
    await settle(await offer(300, 10, () => timed(performance.now())));
    expect(took.length).toBeGreaterThanOrEqual(75);
    expect(Math.max(...took.slice(-30))).toBeLessThan(550);
  });

  test("after a slow spell, a stale estimate stops refusing within a second", async () => {
    const { send, offer, settle } = await simulate(8);
    await offer(30, 100, () => send(700, 5000));
    await vi.advanceTimersByTimeAsync(600);
    const codes = await settle(await offer(200, 10, () => send(40, 300)));
    expect(codes[0]).toBe("ResourceExhausted");
    expect(new Set(codes.slice(100))).toEqual(new Set(["OK"]));
    await offer(30, 100, () => send(700, 5000));
    await settle([sleep(background(), 10_000)]);
    expect(new Set(await settle(await offer(24, 0, () => send(40, 300))))).toEqual(new Set(["OK"]));
  });
});
