import { getEventListeners } from "node:events";
import http from "node:http";
import { Code } from "@connectrpc/connect";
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
  getRequestId,
  injectHeaders,
  run,
  sleep,
  withCancel,
  withTimeout,
} from "connectrpc-context";
import { createGrpcServerInterceptor } from "connectrpc-context/grpc-js";
import { contextMiddleware } from "connectrpc-context/node";
import { describe, expect, test, vi } from "vitest";
import {
  call,
  codeOf,
  deferred,
  everyKind,
  forever,
  KINDS,
  timeoutHeader,
} from "../support/calls.js";
import { expiring, manualClock, until } from "../support/clock.js";
import { naming } from "../support/errors.js";
import { callGrpc, dialGrpc, everyGrpcKind, serveGrpc } from "../support/grpc-js.js";
import { isCollected } from "../support/observe.js";
import { hop, listen } from "../support/servers.js";

const text = async (response) => await (await response).text();

/** Each serves `work` with `options`, and gives the function that calls it. */
const CARRIERS = {
  ...Object.fromEntries(
    KINDS.flatMap((kind) => [
      [
        `Connect, ${kind}`,
        async (work, server) => {
          const { plain } = await hop(everyKind(work), { server });
          return (options) => call(plain, kind, options);
        },
      ],
      [
        `grpc-js, ${kind}`,
        async (work, options) => {
          const { url } = await serveGrpc(everyGrpcKind(work), [
            createGrpcServerInterceptor(options),
          ]);
          const client = dialGrpc(url, []);
          return (options) => callGrpc(client, kind, options);
        },
      ],
    ]),
  ),
  async contextMiddleware(work, options) {
    const withContext = contextMiddleware(options);
    const url = await listen(
      http.createServer((req, res) => withContext(req, res, async () => res.end(await work()))),
    );
    return (init) => text(fetch(url, init));
  },
  contextHandler(work, options) {
    const handle = contextHandler(async () => new Response(await work()), options);
    return (init) => text(handle(new Request("http://127.0.0.1", init)));
  },
};

describe.each(Object.entries(CARRIERS))("under enforce: false, on %s", (_, serve) => {
  /** A handler that waits for `gate` and then makes a call. `ends` has the records of both. */
  async function serving(options) {
    const [entered, gate, ends] = [deferred(), deferred(), []];
    const onCallEnd = ({ side, code, wouldEnd }) => ends.push(`${side} ${code} ${wouldEnd}`);
    const work = () => `${current().deadline} ${getRequestId()}`;
    const { client } = await hop(everyKind(work), { client: { onCallEnd } });
    const onward = () => call(client, "unary");
    const handler = () => entered.resolve(current()) ?? gate.then(onward);
    const send = await serve(handler, { enforce: false, onCallEnd, ...options });
    return { send, entered, gate, ends, onward };
  }
  const headers = { "x-request-id": "id" };

  test("a call within its time is as ever, and so is its late work", async () => {
    const { send, gate, entered, ends, onward } = await serving({ maxTimeoutMs: 60_000 });
    gate.resolve();
    expect(await send({ headers })).toBe("undefined id");
    await expect.poll(() => ends).toEqual(["client ok undefined", "server ok undefined"]);
    expect([await run(await entered, onward), ends[2]]).toEqual([
      "undefined id",
      "client ok undefined",
    ]);
  });

  test.each([{ maxTimeoutMs: 5000 }, { defaultTimeoutMs: 9000, minTimeoutMs: 20_000 }])(
    "%j cuts nothing",
    async (options) => {
      const { send, gate, entered, ends } = await serving(options);
      const clock = manualClock();
      const answer = send({ headers });
      await entered;
      await clock.advance(5000);
      gate.resolve();
      expect(await answer).toBe("undefined id");
      await until(() => ends.length === 2);
      expect(ends).toEqual(["client ok deadline", "server ok deadline"]);
    },
  );

  test("a caller that leaves does not end the context", async () => {
    const { send, gate, entered, ends, onward } = await serving();
    const caller = new AbortController();
    void codeOf(send({ signal: caller.signal }));
    const ctx = await entered;
    caller.abort();
    await expect.poll(() => run(ctx, onward).then(() => ends)).toContain("client ok canceled");
    expect(ctx.err).toBeUndefined();
    gate.resolve();
    await expect.poll(() => ends.join()).toMatch(/server \w+ canceled/);
  });

  test("the answer ends the context, and base keeps nothing of it", async () => {
    const base = withCancel(background());
    const [contexts, signals] = [[], []];
    const work = () => {
      afterFunc(withCancel(current()), () => {});
      contexts.push(contexts.length ? new WeakRef(current()) : current());
      signals.push(new WeakRef(current().signal));
      return "";
    };
    const send = await serve(work, { enforce: false, base });
    // A connection keeps the contexts of its first and its last call.
    for (let calls = 0; calls < 7; calls++) await send();
    await expect.poll(() => isCollected(contexts[3])).toBe(true);
    expect([signals[3].deref(), describeTree(base), contexts[0].err.code]).toEqual([
      undefined,
      "background.withCancel",
      Code.Canceled,
    ]);
  });

  test("the function is asked once for each call, and only true turns it on", async () => {
    const answers = [false, true, undefined];
    const enforce = vi.fn(() => answers.shift());
    const send = await serve(() => `${!!current().deadline}`, { enforce, maxTimeoutMs: 60_000 });
    expect([await send(), await send(), await send(), enforce.mock.calls.length]).toEqual([
      "false",
      "true",
      "false",
      3,
    ]);
  });
});

describe.each(KINDS)("under enforce: false, %s", (kind) => {
  const continuing = (next) => (req) => continueWith(withCancel(current()), next, req);
  const ours = (options) => createServerInterceptor({ enforce: false, ...options });

  test("answers and aborts its own signal past its deadline as with Connect alone", async () => {
    async function outcomeWith(...interceptors) {
      const entered = deferred();
      const work = ({ signal }) =>
        new Promise((resolve) =>
          entered.resolve(signal.addEventListener("abort", () => resolve(`${signal.reason}`))),
        );
      const { plain } = await hop(everyKind(work), { interceptors });
      return await expiring(() => call(plain, kind, timeoutHeader("grpc", 5000)), entered).catch(
        String,
      );
    }
    const alone = await outcomeWith();
    expect([await outcomeWith(ours()), await outcomeWith(ours(), continuing)]).toEqual([
      alone,
      alone,
    ]);
  });

  test("ends with base, and with a timeout that its handler derives", async () => {
    const [base, entered] = [withCancel(background()), deferred()];
    const work = (_, text) =>
      text ? sleep(withTimeout(current(), 1), 9000) : (entered.resolve() ?? forever());
    const { plain } = await hop(everyKind(work), { interceptors: [ours({ base })] });
    expect(await codeOf(call(plain, kind, {}, "step"))).toBe("DeadlineExceeded");
    const code = codeOf(call(plain, kind));
    await entered;
    base.cancel();
    expect(await code).toBe("Unavailable");
  });

  test("gives its slot in admission back, and leaves no listener", async () => {
    const admission = createAdmissionInterceptor({ maxConcurrency: 1, applies: () => true });
    let ctx;
    const work = () => {
      ctx = current();
    };
    const { plain } = await hop(everyKind(work), { interceptors: [ours(), admission] });
    for (const _ of [1, 2]) expect(await codeOf(call(plain, kind))).toBe("OK");
    await expect.poll(() => getEventListeners(ctx.signal, "abort")).toEqual([]);
  });
});

test("under enforce: false, a malformed timeout is not refused", async () => {
  const send = CARRIERS.contextHandler(() => "served", { enforce: false });
  expect(await send({ headers: { "grpc-timeout": "soon" } })).toBe("served");
});

test("under enforce: false, a message has no deadline, and its reader ends it", () => {
  const ctx = extractHeaders(background(), { "grpc-timeout": "0m" }, { enforce: false });
  const onward = {};
  injectHeaders(ctx, onward);
  expect([ctx.err, onward["grpc-timeout"]]).toEqual([undefined, undefined]);
  ctx.cancel();
  expect(ctx.err.code).toBe(Code.Canceled);
});

test("enforce must be a boolean or a function", () => {
  expect(() => createServerInterceptor({ enforce: "no" })).toThrow(naming("enforce"));
});

test.each(["maxTimeoutMs", "defaultTimeoutMs", "minTimeoutMs", "idleTimeoutMs"])(
  "a function for %s that throws fails a call only where that is enforced",
  async (option) => {
    const codeWith = async (enforce) => {
      const server = { enforce, [option]: () => JSON.parse("{"), onCallEnd() {} };
      const { plain } = await hop(
        everyKind(() => {}),
        { server },
      );
      return await codeOf(call(plain, "serverStream"));
    };
    expect([await codeWith(true), await codeWith(false)]).toEqual(["Internal", "OK"]);
  },
);
