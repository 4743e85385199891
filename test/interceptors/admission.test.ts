import { createFileRegistry } from "@bufbuild/protobuf";
import { Code, createClient, createRouterTransport } from "@connectrpc/connect";
import {
  background,
  callOptions,
  continueWith,
  createAdmissionInterceptor,
  createServerInterceptor,
  current,
  getPriority,
  getRequestId,
  sleep,
  withBaggage,
  withPriority,
  withSignal,
  withTimeout,
} from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import {
  call,
  codeOf,
  collect,
  deferred,
  everyKind,
  failure,
  KINDS,
  streamOf,
  timeoutHeader,
} from "../support/calls.js";
import { expiring, manualClock, until } from "../support/clock.js";
import { naming } from "../support/errors.js";
import { captureLog, isCollected, TRACEPARENT } from "../support/observe.js";
import { hop } from "../support/servers.js";

/** A server behind admission. `arrived` has the context of each call that has reached it. */
async function admitting(impl, options, wire) {
  const arrived = [];
  const note = (next) => (req) => arrived.push(current()) && next(req);
  const interceptors = [
    createServerInterceptor({ trust: true }),
    note,
    createAdmissionInterceptor(options),
  ];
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
      expect.stringContaining("queue"),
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
    const first = () => call(plain, kind, timeoutHeader("grpc", 5000), "stuck");
    expect(
      await codeOf(
        expiring(
          first,
          until(() => started.length),
        ),
      ),
    ).toBe("DeadlineExceeded");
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

test("a handler keeps its slot under a later continueWith that has ended", async () => {
  const [gate, started] = [deferred(), []];
  const limit = (next) => (req) => continueWith(withTimeout(current(), 5000), next, req);
  const admission = createAdmissionInterceptor({ maxConcurrency: 1, maxQueue: 0 });
  const interceptors = [createServerInterceptor(), admission, limit];
  const { plain } = await hop(
    everyKind(() => started.push(1) && gate),
    { interceptors },
  );
  const first = expiring(
    () => plain.unary({}),
    until(() => started.length),
  );
  const codes = [await codeOf(first), await codeOf(plain.unary({}))];
  gate.resolve();
  expect([...codes, await codeOf(plain.unary({}))]).toEqual([
    "DeadlineExceeded",
    "ResourceExhausted",
    "OK",
  ]);
});

describe.each(["unary", "serverStream"])(
  "an earlier continueWith runs a failed %s again",
  (kind) => {
    test.each([0, 1])("and it gets the slot, under %i later continueWith", async (later) => {
      const continuing = (next) => (req) => continueWith(withTimeout(current(), 60_000), next, req);
      const again = (next) => async (req) => {
        async function once() {
          const res = await continuing(next)(req.stream ? { ...req, message: streamOf({}) } : req);
          return res.stream ? { ...res, message: streamOf(...(await collect(res.message))) } : res;
        }
        return await once().catch(once);
      };
      let runs = 0;
      const admission = createAdmissionInterceptor({ maxConcurrency: 1, applies: () => true });
      const { plain } = await hop(
        everyKind(() => (++runs === 1 ? JSON.parse("{") : `run ${runs}`)),
        {
          interceptors: [
            createServerInterceptor(),
            again,
            admission,
            ...(later ? [continuing] : []),
          ],
        },
      );
      expect(await call(plain, kind)).toBe("run 2");
    });
  },
);

test("a stream keeps its slot until its handler has rolled back", async () => {
  const [gate, rollingBack, cut] = [deferred(), deferred(), new AbortController()];
  async function* serverStream() {
    try {
      yield cut.abort() ?? {};
    } finally {
      await (rollingBack.resolve() ?? gate);
    }
  }
  const limit = (next) => (req) =>
    req.stream ? continueWith(withSignal(current(), cut.signal), next, req) : next(req);
  const options = { maxConcurrency: 1, maxQueue: 0, applies: () => true };
  const interceptors = [createServerInterceptor(), createAdmissionInterceptor(options), limit];
  const { plain } = await hop({ serverStream, unary: () => ({}) }, { interceptors });
  const codes = [await codeOf(call(plain, "serverStream"))];
  await rollingBack;
  codes.push(await codeOf(plain.unary({})));
  gate.resolve();
  expect([...codes, await codeOf(plain.unary({}))]).toEqual([
    "Canceled",
    "ResourceExhausted",
    "OK",
  ]);
});

describe("priority", () => {
  const passing = async (options = { server: { trust: true } }) => {
    const last = await hop(
      everyKind(() => getPriority()),
      { server: { trust: true } },
    );
    return (
      await hop(
        everyKind(() => call(last.client, "unary")),
        options,
      )
    ).client;
  };

  test.each(["critical", "normal", "sheddable"])(
    "%s crosses hops, ahead of any other baggage",
    async (priority) => {
      const full = withBaggage(withPriority(background(), "sheddable"), "big", "x".repeat(8180));
      for (const parent of [full, withBaggage(background(), "big", "x".repeat(8180))]) {
        expect(
          await call(await passing(), "unary", callOptions(withPriority(parent, priority))),
        ).toBe(priority);
      }
    },
  );

  test("is normal from an untrusted caller, and for a value that is none", async () => {
    const critical = callOptions(withPriority(background(), "critical"));
    expect(await call(await passing({ server: { trust: false } }), "unary", critical)).toBe(
      "normal",
    );
    const headers = { baggage: "connectrpc-context-priority=urgent" };
    expect(await call(await passing(), "unary", { headers })).toBe("normal");
    expect(() => withPriority(background(), "high")).toThrow(naming("priority"));
  });

  test("takes the place of lesser work in a full queue", async () => {
    const gate = deferred();
    const { plain, count } = await admitting(
      everyKind(() => gate),
      { maxConcurrency: 1, maxQueue: 1 },
    );
    const codes = [];
    for (const priority of ["normal", "sheddable", "critical"]) {
      const headers = { baggage: `connectrpc-context-priority=${priority}` };
      codes.push(codeOf(plain.unary({}, { headers })));
      await count(codes.length);
    }
    gate.resolve();
    expect(await Promise.all(codes)).toEqual(["OK", "ResourceExhausted", "OK"]);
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
    // The trace ID decides which calls are refused, so each run has the same ones.
    let sent = 0;
    const ownTrace = () => ({
      traceparent: `00-${`${++sent}`.padStart(32, "0")}${TRACEPARENT.slice(35)}`,
    });
    const send = (ms, timeoutMs, method = "unary", headers = ownTrace()) =>
      plain[method]({ text: `${ms}` }, { timeoutMs, headers });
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

  test("an idle server takes a call that is shorter than its method has lately been", async () => {
    const { send, offer, settle } = await simulate(2);
    await offer(5, 100, () => send(100, 1000));
    const codes = [codeOf(send(10, 50)), codeOf(send(10, 50, "put"))];
    expect(await settle(codes)).toEqual(["OK", "OK"]);
  });

  test("a busy one refuses a call before its deadline, and says why", async () => {
    const { send, settle } = await simulate(1);
    const [, { code, message }] = await settle([send(500, 1000), failure(send(10, 100))]);
    expect([code, message]).toEqual([Code.ResourceExhausted, expect.stringContaining("10 ms")]);
  });

  test("a call with no time to wait sets no negative timer, of which Node would warn", async () => {
    const { send, offer, settle } = await simulate(1);
    await offer(1, 500, () => send(500, 1000));
    const busy = await offer(2, 600, (i) => (i === 0 ? send(5000, 60_000) : send(10, 1000)));
    const timers = vi.spyOn(globalThis, "setTimeout");
    onTestFinished(() => timers.mockRestore());
    const ofOneRequest = await offer(2, 0, (i) =>
      send(10, [60_000, 100][i], "unary", { traceparent: TRACEPARENT }),
    );
    expect(`${await settle([...busy, ...ofOneRequest])}`).toBe(
      "OK,ResourceExhausted,OK,ResourceExhausted",
    );
    expect(timers.mock.calls.filter(([, ms]) => ms < 0)).toEqual([]);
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
    const timed = (i, start) => send(40, 1000).then(() => (took[i] = performance.now() - start));
    await settle(await offer(300, 10, (i) => timed(i, performance.now())));
    expect(took.filter(Boolean).length).toBeGreaterThanOrEqual(75);
    // Calls that came before the first refusal may wait long, so only the later half counts.
    const later = took.slice(150).filter(Boolean);
    expect([later.length > 30, Math.max(...later) < 550]).toEqual([true, true]);
  });

  test("after a slow spell, quick calls are not refused", async () => {
    const { send, offer, settle } = await simulate(8);
    await offer(30, 100, () => send(700, 5000));
    await vi.advanceTimersByTimeAsync(600);
    const codes = await settle(await offer(200, 10, () => send(40, 300)));
    expect(new Set(codes)).toEqual(new Set(["OK"]));
    await offer(30, 100, () => send(700, 5000));
    await settle([sleep(background(), 10_000)]);
    expect(new Set(await settle(await offer(24, 0, () => send(40, 300))))).toEqual(new Set(["OK"]));
  });
});

test.each([
  ["grpc.health.v1.Health", "OK"],
  ["grpc.reflection.v1alpha.ServerReflection", "OK"],
  ["shop.health.v1.Health", "ResourceExhausted"],
])("beside a full method, a call of %s is %s", async (typeName, code) => {
  const parent = { ...ProbeService, typeName };
  const check = { ...ProbeService.method.get, parent };
  const [entered, gate] = [deferred(), deferred()];
  const routes = (router) =>
    router.rpc(check, () => ({})).rpc(ProbeService.method.unary, () => entered.resolve() ?? gate);
  const admission = createAdmissionInterceptor({ maxConcurrency: 1, maxQueue: 0 });
  const router = { interceptors: [createServerInterceptor(), admission] };
  const transport = createRouterTransport(routes, { router });
  const first = createClient(ProbeService, transport).unary({});
  await entered;
  expect(await codeOf(createClient({ ...parent, methods: [check] }, transport).get({}))).toBe(code);
  gate.resolve({});
  await first;
});

test("a call that expires in the queue on a busy event loop is not logged as a handler's failure", async () => {
  const [clock, gate, { logger, lines }] = [manualClock(), deferred(), captureLog()];
  let time;
  // The deadline passes between admission's refusal and the server interceptor's hearing of it.
  const busy = (next) => (req) =>
    next(req).catch((error) => {
      time = vi.spyOn(performance, "now").mockReturnValue(performance.now() + 5000);
      throw error;
    });
  const interceptors = [
    createServerInterceptor({ logger }),
    busy,
    createAdmissionInterceptor({ maxConcurrency: 1 }),
  ];
  const { plain } = await hop(
    everyKind(() => gate),
    { interceptors, wire: "memory" },
  );
  const [first, second] = [
    plain.unary({}),
    codeOf(plain.unary({}, timeoutHeader("connect", 1000))),
  ];
  await clock.advance(1000);
  time.mockRestore();
  gate.resolve();
  await Promise.all([first, second]);
  expect(lines.map(({ msg }) => msg)).toEqual(["call ended", "call ended"]);
});

test("keeps no schema of a server that loads its routes anew", async () => {
  const interceptors = [createServerInterceptor(), createAdmissionInterceptor()];
  async function loadAndCall() {
    const service = createFileRegistry(ProbeService.file.proto, () => undefined).getService(
      ProbeService.typeName,
    );
    const routes = (router) => router.rpc(service.method.unary, () => ({}));
    await createClient(service, createRouterTransport(routes, { router: { interceptors } })).unary(
      {},
    );
    return new WeakRef(service);
  }
  const first = await loadAndCall();
  await loadAndCall();
  expect(await isCollected(first)).toBe(true);
});
