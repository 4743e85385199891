import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createClientInterceptor,
  current,
  getDeadlineTrail,
  run,
  sleep,
  withCancel,
  withSignal,
  withTimeout,
} from "connectrpc-context";
import { recordArrival } from "connectrpc-context/node";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import {
  call,
  codeOf,
  deferred,
  everyKind,
  failure,
  forever,
  KINDS,
  MATRIX,
  stuck,
  timeoutHeader,
  WIRES,
} from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { dial, hop, listen, serve } from "../support/servers.js";

const echoTimeout = everyKind(({ requestHeader: header }) =>
  JSON.stringify([header.get("grpc-timeout"), header.get("connect-timeout-ms")]),
);
const echoLeft = everyKind(() => `${current().remainingMs() ?? "none"}`);

/** Stops the clock that deadlines read, so that timeouts come out exact. */
function freezeClock() {
  const spy = vi.spyOn(performance, "now").mockReturnValue(1024);
  onTestFinished(() => spy.mockRestore());
}

describe.each(MATRIX)("the client's $kind on $wire", ({ wire, kind }) => {
  test("sends a valid timeout in its protocol's header, rounded down", async () => {
    const { client } = await hop(echoTimeout, { wire });
    freezeClock();
    const sent = async (options) => JSON.parse(await call(client, kind, options));
    const header = (grpc, connect) => (wire.startsWith("grpc") ? [grpc, null] : [null, connect]);
    expect(await sent({})).toEqual([null, null]);
    expect(await sent({ timeoutMs: 5120.5 })).toEqual(header("5120m", "5120"));
    expect(await sent({ timeoutMs: 100_000_000 })).toEqual(header("100000S", "100000000"));
    const ctx = withTimeout(background(), 4000.9);
    expect(await sent(callOptions(ctx, { timeoutMs: 0 }))).toEqual(header("4000m", "4000"));
  });

  test("sends nothing under a context that is done or has under 1 ms", async () => {
    const work = vi.fn();
    const { client } = await hop(everyKind(work), { wire, interceptors: [] });
    const cancelled = withCancel(background());
    cancelled.cancel();
    freezeClock();
    expect(await failure(call(client, kind, callOptions(cancelled)))).toBe(cancelled.err);
    for (const ms of [0, 0.9]) {
      const ctx = withTimeout(background(), ms);
      expect(await run(ctx, () => codeOf(call(client, kind, { timeoutMs: 0 })))).toBe(
        "DeadlineExceeded",
      );
    }
    await call(client, kind);
    expect(work).toHaveBeenCalledTimes(1);
  });

  test("gives up at the deadline on a server that does not", async () => {
    const { work, entered } = stuck();
    const { client } = await hop(everyKind(work), { wire, interceptors: [] });
    const clock = manualClock();
    const ctx = withTimeout(background(), 5000);
    const error = failure(call(client, kind, callOptions(ctx)));
    await entered;
    await clock.advance(5000);
    expect(await error).toBe(ctx.err);
  });

  test("passes a cancellation through two hops", async () => {
    const entered = deferred();
    const last = await hop(
      everyKind(() => entered.resolve(current()) ?? forever()),
      { wire },
    );
    const first = await hop(
      everyKind(() => call(last.client, kind)),
      { wire },
    );
    const ctx = withCancel(background());
    const code = run(ctx, () => codeOf(call(first.client, kind)));
    const served = await entered;
    ctx.cancel();
    await served.done;
    expect([await code, served.err.code]).toEqual(["Canceled", Code.Canceled]);
  });
});

test.each([
  [{}, 5000, 9000, "5000m"],
  [{}, 9000, 5000, "5000m"],
  [{ reserveMs: 100 }, 5000, undefined, "4900m"],
  [{ reserveMs: () => 100 }, 9000, 5000, "5000m"],
  [{ reserveMs: 100, defaultTimeoutMs: 3000 }, Infinity, undefined, "3000m"],
  [{ defaultTimeoutMs: 3000 }, 5000, undefined, "5000m"],
  [{ defaultTimeoutMs: 3000 }, Infinity, 5000, "5000m"],
  [{ defaultTimeoutMs: (method) => method.name.length * 1000 }, Infinity, undefined, "5000m"],
  [{ defaultTimeoutMs: () => undefined }, Infinity, undefined, null],
  [{}, 60 * 86_400_000, undefined, "2147483S"],
])(
  "a client with %o, %d ms in its context and %s of its own sends %s",
  async (options, left, timeoutMs, sent) => {
    const { client } = await hop(echoTimeout, { client: options });
    freezeClock();
    const answer = await run(withTimeout(background(), left), () =>
      client.unary({}, { timeoutMs }),
    );
    expect(JSON.parse(answer.text)[0]).toBe(sent);
  },
);

test("any time left goes out valid, never longer, and less than a unit shorter", async () => {
  const clients = await Promise.all(
    ["grpc/2", "connect/2"].map(async (wire) => {
      const sent = () => (req) => Promise.reject(new ConnectError("", Code.Aborted, req.header));
      return dial("http://127.0.0.1:1", [createClientInterceptor(), sent], wire);
    }),
  );
  freezeClock();
  const ms = fc.oneof(...[1e3, 2e8, 1e15].map((max) => fc.double({ min: 1, max, noNaN: true })));
  const property = fc.asyncProperty(ms, async (left) => {
    using ctx = withTimeout(background(), left);
    const [grpc, connect] = await Promise.all(
      clients.map((client) => failure(client.unary({}, callOptions(ctx)))),
    );
    const [, value, unit] = /^([1-9]\d{0,7})([mS])$/.exec(grpc.metadata.get("grpc-timeout"));
    const [whole] = /^[1-9]\d{0,9}$/.exec(connect.metadata.get("connect-timeout-ms"));
    for (const [count, size] of [
      [value, unit === "S" ? 1000 : 1],
      [whole, 1],
    ]) {
      expect(count * size).toBeLessThanOrEqual(ctx.remainingMs());
      expect(count * size).toBeGreaterThan(Math.min(ctx.remainingMs(), 2 ** 31 - 1) - size);
    }
  });
  await fc.assert(property, { seed: 2, numRuns: 300 });
});

test.each([
  [{}, undefined, "none"],
  [{}, "2S", "2000"],
  [{}, "3M", "180000"],
  [{}, "1H", "3600000"],
  [{}, "2500000u", "2500"],
  [{ defaultTimeoutMs: 3000 }, undefined, "3000"],
  [{ defaultTimeoutMs: 3000 }, "9S", "9000"],
  [{ maxTimeoutMs: 4000 }, "9S", "4000"],
  [{ maxTimeoutMs: 4000 }, undefined, "4000"],
  [
    { defaultTimeoutMs: 9000, maxTimeoutMs: (method) => method.name.length * 1000 },
    undefined,
    "5000",
  ],
  [{ minTimeoutMs: 500 }, undefined, "none"],
])("a server with %o that gets %s has %s ms", async (server, timeout, left) => {
  const { plain } = await hop(echoLeft, { server });
  freezeClock();
  expect(await call(plain, "unary", { headers: timeout ? { "grpc-timeout": timeout } : {} })).toBe(
    left,
  );
});

test("with a reserve, the caller hears the callee's own answer and has time left", async () => {
  const { work, entered } = stuck();
  const { client } = await hop(everyKind(work), {
    server: { explainDeadlines: true },
    client: { reserveMs: 400 },
  });
  const clock = manualClock();
  const ctx = withTimeout(background(), 5000);
  const error = failure(client.unary({}, callOptions(ctx)));
  await entered;
  await clock.advance(4600);
  expect([getDeadlineTrail(await error).length, ctx.err]).toEqual([1, undefined]);
});

test("with a reserve, the caller waits for half of it and no more", async () => {
  let left;
  const spy = (next) => (req) => {
    left = req.signal;
    return next(req);
  };
  const { clientWith } = await hop(everyKind(forever), { wire: "memory", interceptors: [] });
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const client = clientWith(createClientInterceptor({ reserveMs: 40 }), spy);
  const code = codeOf(client.unary({}, callOptions(withTimeout(background(), 100))));
  await vi.advanceTimersByTimeAsync(79);
  expect(left.aborted).toBe(false);
  await vi.advanceTimersByTimeAsync(1);
  expect(await code).toBe("DeadlineExceeded");
});

test.each(WIRES)(
  "on %s, a caller that hangs up just before the deadline is DeadlineExceeded",
  async (wire) => {
    const entered = deferred();
    const { plain } = await hop(
      everyKind(() => entered.resolve(current()) ?? forever()),
      { wire },
    );
    freezeClock();
    const caller = new AbortController();
    const code = codeOf(plain.unary({}, { ...timeoutHeader(wire, 9000), signal: caller.signal }));
    const served = await entered;
    performance.now.mockReturnValue(1024 + 8995);
    caller.abort();
    await Promise.all([code, served.done]);
    expect(served.err.code).toBe(Code.DeadlineExceeded);
  },
);

test("when the Node client's timer fires first, the handler's signal says DeadlineExceeded", async () => {
  const entered = deferred();
  const { clientWith } = await hop(everyKind(({ signal }) => entered.resolve(signal) ?? forever()));
  // As if the call had taken 5 ms to arrive.
  const late = (next) => (req) => req.header.set("grpc-timeout", "9005m") ?? next(req);
  const clock = manualClock();
  const code = codeOf(clientWith(late).unary({}, { timeoutMs: 9000 }));
  const signal = await entered;
  await Promise.all([once(signal, "abort"), clock.advance(9000)]);
  expect([await code, signal.reason.code]).toEqual(["DeadlineExceeded", Code.DeadlineExceeded]);
});

// Connect alone gives Canceled here, and so can fail a timeout case of its conformance suite.
test.each(KINDS)(
  "%s: a reset from a server whose timer fired first is DeadlineExceeded to the client",
  async (kind) => {
    const server = http2.createServer().on("stream", (stream) => {
      performance.now.mockReturnValue(1024 + 8995);
      stream.close(http2.constants.NGHTTP2_CANCEL);
    });
    const client = dial(await listen(server), [createClientInterceptor()]);
    freezeClock();
    expect(await codeOf(call(client, kind, { timeoutMs: 9000 }))).toBe("DeadlineExceeded");
    expect(await codeOf(call(client, kind, { timeoutMs: 9000 }))).toBe("Unavailable");
  },
);

test("AbortSignal.timeout is Canceled as a call option, and DeadlineExceeded through withSignal", async () => {
  const { client } = await hop(everyKind(forever));
  expect(await codeOf(client.unary({}, { signal: AbortSignal.timeout(5) }))).toBe("Canceled");
  const ctx = withSignal(background(), AbortSignal.timeout(5));
  expect(await codeOf(client.unary({}, callOptions(ctx)))).toBe("DeadlineExceeded");
});

describe("a connection that goes is Canceled", () => {
  const { NGHTTP2_INTERNAL_ERROR, NGHTTP2_REFUSED_STREAM, NGHTTP2_NO_ERROR } = http2.constants;
  test.each([
    ["a reset with INTERNAL_ERROR", (stream) => stream.close(NGHTTP2_INTERNAL_ERROR)],
    ["a reset with REFUSED_STREAM", (stream) => stream.close(NGHTTP2_REFUSED_STREAM)],
    ["a reset with NO_ERROR", (stream) => stream.close(NGHTTP2_NO_ERROR)],
    ["a destroyed session", (stream) => stream.session.destroy()],
  ])("after %s", async (_, hangUp) => {
    const [entered, record] = [deferred(), deferred()];
    const url = await serve(
      everyKind(() => entered.resolve() ?? forever()),
      { server: { onCallEnd: record.resolve } },
    );
    const session = http2.connect(url).on("error", () => {});
    const stream = session.request({
      ":method": "POST",
      ":path": "/probe.v1.ProbeService/Unary",
      "content-type": "application/json",
    });
    stream.on("error", () => {}).end("{}");
    await entered;
    hangUp(stream);
    expect((await record).code).toBe("canceled");
  });
});

describe("recordArrival", () => {
  function post(url, timeout) {
    const headers = { "content-type": "application/json", "connect-timeout-ms": timeout };
    const request = http.request(`${url}/probe.v1.ProbeService/Unary`, { method: "POST", headers });
    request.on("error", () => {}).flushHeaders();
    return request;
  }

  test.each([
    [true, 8600],
    [false, 9000],
  ])("%s: a body that takes 400 of 9,000 ms leaves %d", async (used, left) => {
    const [arrived, entered] = [deferred(), deferred()];
    const contextValues = (req) => arrived.resolve() ?? (used ? recordArrival(req) : undefined);
    const url = await serve(
      everyKind(() => entered.resolve(current().remainingMs())),
      { wire: "connect/1.1", contextValues },
    );
    freezeClock();
    const request = post(url, "9000");
    await arrived;
    performance.now.mockReturnValue(1024 + 400);
    request.end("{}");
    expect(await entered).toBe(left);
  });

  test("without it, a slow body still does not put off the end", async () => {
    const [arrived, record, { work, entered }] = [deferred(), deferred(), stuck()];
    const url = await serve(everyKind(work), {
      wire: "connect/1.1",
      contextValues: () => arrived.resolve(),
      server: { onCallEnd: record.resolve },
    });
    const clock = manualClock();
    const request = post(url, "9000");
    await arrived;
    await clock.advance(400);
    request.end("{}");
    await entered;
    await clock.advance(8600);
    expect((await record).code).toBe("deadline_exceeded");
  });

  test.each([
    ["9999999999", 2 ** 31 - 1],
    [["9000", "8000"], 8000],
  ])("reads %j as %d ms and sees a disconnect", async (timeout, ms) => {
    const [entered, record] = [deferred(), deferred()];
    const work = () => sleep(current(), 10).then(entered.resolve).then(forever);
    const url = await serve(everyKind(work), {
      wire: "connect/1.1",
      contextValues: recordArrival,
      server: { onCallEnd: record.resolve },
    });
    const request = post(url, timeout).end("{}");
    await entered;
    request.destroy();
    expect(await record).toMatchObject({
      code: "canceled",
      timeoutMs: ms,
      peer: expect.stringMatching(/^127\.0\.0\.1:\d+$/),
    });
  });
});

test("a handler that blocks past the deadline of base is Unavailable", async () => {
  const clock = manualClock();
  const work = vi.fn(() => clock.block(5000));
  const { plain } = await hop(everyKind(work), {
    server: { base: withTimeout(background(), 5000) },
  });
  expect([await codeOf(plain.unary({})), work.mock.calls.length]).toEqual(["Unavailable", 1]);
});
