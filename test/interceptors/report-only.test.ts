// What `enforce: false` must not harm and must not miss, beyond the services that are drawn at random.
import http from "node:http";
import { Code, ConnectError } from "@connectrpc/connect";
import {
  afterFunc,
  background,
  contextHandler,
  continueWith,
  createAdmissionInterceptor,
  createServerInterceptor,
  current,
  describe as describeTree,
  extractHeaders,
  withCancel,
  withSignal,
} from "connectrpc-context";
import { contextMiddleware } from "connectrpc-context/node";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { call, codeOf, deferred, everyKind, forever, KINDS, stuck } from "../support/calls.js";
import { manualClock, until } from "../support/clock.js";
import { captureLog, isCollected } from "../support/observe.js";
import { hop, listen } from "../support/servers.js";

const ours = (options) => createServerInterceptor({ enforce: false, ...options });

describe("a flag that fails", () => {
  test.each([
    ["is async", async () => true, "returned a promise"],
    ["throws", () => JSON.parse("{"), "threw an error"],
  ])("because it %s gives one warning, and the call is served", async (_, enforce, words) => {
    const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const { plain } = await hop(
      everyKind(() => `${current().deadline}`),
      { server: { enforce, maxTimeoutMs: 9000 } },
    );
    for (const kind of KINDS) expect(await call(plain, kind)).toBe("undefined");
    expect(warn.mock.calls.map(String)).toEqual([expect.stringContaining(words)]);
  });
});

describe("a callee's error that a plain route lets pass", () => {
  async function route() {
    const refuse = () => Promise.reject(new ConnectError("bad service key", Code.Unauthenticated));
    const { client } = await hop(everyKind(refuse));
    return () => client.get({});
  }
  const SERVERS = {
    async contextMiddleware(work, options, onError) {
      const around = contextMiddleware(options);
      async function framework(req, res) {
        try {
          await around(req, res, work);
        } catch (error) {
          res.writeHead(500).end(onError(error));
        }
      }
      return fetch(
        await listen(
          http.createServer(onError ? framework : (...both) => void around(...both, work)),
        ),
      );
    },
    contextHandler: (work, options, onError) =>
      contextHandler(
        work,
        options,
      )(new Request("http://127.0.0.1")).catch(
        (error) => new Response(onError(error), { status: 500 }),
      ),
  };

  describe.each(Object.entries(SERVERS))("under %s", (_, serve) => {
    test("goes to the framework while nothing is enforced", async () => {
      const response = await serve(await route(), { enforce: false }, ({ code }) => Code[code]);
      expect([response.status, await response.text()]).toEqual([500, "Unauthenticated"]);
    });

    test.each([true, false])("with trust: %s has its text or not", async (trust) => {
      const response = await serve(await route(), { trust });
      expect((await response.text()).includes("bad service key")).toBe(trust);
    });
  });

  test("is answered without its text if no framework waits for it", async () => {
    const response = await SERVERS.contextMiddleware(await route(), {
      enforce: false,
      trust: false,
    });
    expect(await response.json()).toEqual({
      code: "unauthenticated",
      message: "the request failed",
    });
  });
});

describe("under enforce: false", () => {
  test.each(KINDS)(
    "after %s, a long-lived signal keeps nothing, and each afterFunc runs",
    async (kind) => {
      const [longLived, refs, heard] = [new AbortController(), [], []];
      const following = (next) => (req) =>
        continueWith(withSignal(current(), longLived.signal), next, req);
      function work() {
        refs.push(new WeakRef(current().signal));
        let deep = current();
        for (let depth = 0; depth < 10_000; depth++) deep = withCancel(deep);
        afterFunc(deep, () => heard.push(kind));
      }
      const { plain } = await hop(everyKind(work), { interceptors: [ours(), following] });
      for (let calls = 0; calls < 7; calls++) await call(plain, kind);
      await expect.poll(() => isCollected(refs[3])).toBe(true);
      expect(heard).toHaveLength(7);
    },
  );

  test("a client's default timeout cuts no call that the request's deadline allows", async () => {
    const left = () => `${!!current().deadline}`;
    const { client } = await hop(everyKind(left), { client: { defaultTimeoutMs: 5000 } });
    const onward = everyKind(() => call(client, "get"));
    const { plain } = await hop(onward, { interceptors: [ours()] });
    expect([await call(plain, "get", { timeoutMs: 60_000 }), await call(plain, "get")]).toEqual([
      "false",
      "true",
    ]);
  });

  test("a message is not kept until its default timeout", async () => {
    const parent = withCancel(background());
    function read() {
      using ctx = extractHeaders(parent, {}, { enforce: false, defaultTimeoutMs: 600_000 });
      return new WeakRef(ctx.signal);
    }
    manualClock();
    const [ref, timers] = [read(), vi.getTimerCount()];
    expect([await isCollected(ref), describeTree(parent), timers]).toEqual([
      true,
      "background.withCancel",
      0,
    ]);
  });

  test("callers that leave admission's queue make room, and their handlers never run", async () => {
    const [gate, ran, arrived, ends] = [deferred(), [], [], []];
    const counting = (next) => (req) => arrived.push(req) && next(req);
    const admission = createAdmissionInterceptor({ maxConcurrency: 1, maxQueue: 2 });
    const { plain } = await hop(
      everyKind((_, text) => ran.push(text) && gate),
      { interceptors: [ours({ onCallEnd: (end) => ends.push(end) }), counting, admission] },
    );
    const leaving = new AbortController();
    const first = plain.get({ text: "first" });
    for (const _ of [1, 2]) void codeOf(plain.get({ text: "gone" }, { signal: leaving.signal }));
    await until(() => arrived.length === 3);
    leaving.abort();
    await until(() => ends.length === 2);
    const live = plain.get({ text: "live" });
    await until(() => arrived.length === 4);
    gate.resolve();
    await Promise.all([first, live]);
    expect(ran).toEqual(["first", "live"]);
  });

  test.each(["grpc/2", "connect/1.1"])(
    "on %s, a reader that stalls and leaves gives a record and a free slot",
    async (wire) => {
      const [ends, text] = [[], "x".repeat(1 << 18)];
      let yielded = 0;
      async function* serverStream() {
        while (++yielded) yield { text };
      }
      const admission = createAdmissionInterceptor({
        maxConcurrency: 1,
        maxQueue: 0,
        applies: () => true,
      });
      const interceptors = [ours({ onCallEnd: (end) => ends.push(end) }), admission];
      const { plain } = await hop(
        { serverStream, get: () => ({}) },
        { wire, interceptors, compressMinBytes: 1 << 30 },
      );
      const leaving = new AbortController();
      await plain.serverStream({}, { signal: leaving.signal })[Symbol.asyncIterator]().next();
      const counts = [];
      await until(() => counts.push(yielded) > 20 && counts.at(-20) === yielded);
      leaving.abort();
      await until(() => ends.length);
      expect([ends[0].wouldEnd, await codeOf(plain.get({}))]).toEqual(["canceled", "OK"]);
    },
  );

  test.each(KINDS)("a handler of %s that stops for shutdownSignal is a shutdown", async (kind) => {
    const [stopping, entered, ends] = [new AbortController(), deferred(), []];
    const work = ({ signal }) =>
      new Promise((_, reject) =>
        entered.resolve(signal.addEventListener("abort", () => reject(signal.reason))),
      );
    const { plain } = await hop(everyKind(work), {
      interceptors: [ours({ onCallEnd: (end) => ends.push(end) })],
      shutdownSignal: stopping.signal,
    });
    const code = codeOf(call(plain, kind));
    await entered;
    stopping.abort(new Error("deploy"));
    expect([await code, ends]).toMatchObject([
      "Unavailable",
      [{ endReason: "shutdown", wouldEnd: undefined }],
    ]);
  });

  test("a handler that goes on after shutdownSignal would have been cut for it", async () => {
    const [stopping, ends] = [new AbortController(), []];
    const { plain } = await hop(
      everyKind(() => stopping.abort(new Error("deploy"))),
      {
        interceptors: [ours({ onCallEnd: (end) => ends.push(end) })],
        shutdownSignal: stopping.signal,
      },
    );
    await plain.get({});
    expect(ends).toMatchObject([{ code: "ok", wouldEnd: "shutdown" }]);
  });

  test("a handler that never ends is reported when its caller leaves, first as a warning", async () => {
    const { logger, lines } = captureLog();
    const entered = [];
    const { plain } = await hop(
      everyKind(() => entered.push(1) && forever()),
      { interceptors: [ours({ logger })] },
    );
    for (const [index, kind] of ["put", "put", "clientStream"].entries()) {
      const leaving = new AbortController();
      void codeOf(call(plain, kind, { signal: leaving.signal }));
      await until(() => entered.length > index);
      leaving.abort();
      await until(() => lines.length > index);
    }
    expect(lines.map(({ level, wouldEnd }) => `${level} ${wouldEnd}`)).toEqual([
      "warn canceled",
      "info canceled",
      "warn canceled",
    ]);
  });

  test("a handler that never ends is reported at its deadline", async () => {
    const [{ logger, lines }, { entered, work }, clock] = [captureLog(), stuck(), manualClock()];
    const { plain } = await hop(everyKind(work), {
      interceptors: [ours({ logger, maxTimeoutMs: 5000 })],
    });
    void codeOf(plain.unary({}));
    await entered;
    await clock.advance(4999);
    expect(lines).toEqual([]);
    await clock.advance(1);
    expect(lines).toMatchObject([
      { level: "warn", wouldEnd: "deadline", requestId: expect.any(String) },
    ]);
  });
});
