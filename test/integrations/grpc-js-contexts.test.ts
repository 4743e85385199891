// Where the interceptors differ from grpc-js alone: a call runs under its context, and ends with it.
import { once } from "node:events";
import { Code } from "@connectrpc/connect";
import grpc from "@grpc/grpc-js";
import {
  background,
  callOptions,
  contextOf,
  current,
  extractHeaders,
  getRequestId,
  run,
  withCancel,
  withoutCancel,
  withRequestId,
  withTimeout,
  withTraceId,
  withValue,
} from "connectrpc-context";
import {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} from "connectrpc-context/grpc-js";
import { kUserId } from "connectrpc-context/keys";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { codeOf, deferred, forever, KINDS } from "../support/calls.js";
import { expiring, until } from "../support/clock.js";
import { callGrpc, dialGrpc, everyGrpcKind, metadataOf, serveGrpc } from "../support/grpc-js.js";
import { PROBE } from "../support/grpc-js-probe.js";
import { captureLog } from "../support/observe.js";

const named = (id) => withRequestId(background(), id);
const requester = (methods) => (options, nextCall) =>
  new grpc.InterceptingCall(nextCall(options), methods);
const listener = (methods) => (_, call) =>
  new grpc.ServerInterceptingCall(call, { start: (next) => next(methods) });

// First, since a process gives the warning once.
test("a later interceptor's context that is not from its call's gives a warning", async () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const auth = listener({
    onReceiveMetadata: (metadata, next) => run(named("other"), () => next(metadata)),
  });
  const handlers = everyGrpcKind(() => getRequestId());
  const { url } = await serveGrpc(handlers, [createGrpcServerInterceptor(), auth]);
  const id = await callGrpc(dialGrpc(url, []), "unary", { headers: { "x-request-id": "own" } });
  expect([id, warn.mock.calls]).toEqual(["own", [[expect.stringContaining("contextOf(")]]]);
});

describe.each(KINDS)("%s", (kind) => {
  test.each(["call", "channel"])(
    "a generator of %s credentials has its own call's context",
    async (of) => {
      const { url } = await serveGrpc(
        everyGrpcKind(({ metadata }) => metadata.get("token")[0]),
        [],
      );
      const credentials = grpc.credentials.createFromMetadataGenerator((_, done) =>
        done(null, metadataOf({ token: `${getRequestId()}` })),
      );
      const insecure = grpc.credentials.createInsecure();
      const connect = insecure._createSecureConnector.bind(insecure);
      // What a channel with TLS does with the credentials that it is given.
      if (of === "channel")
        insecure._createSecureConnector = (to, options) => connect(to, options, credentials);
      const client = dialGrpc(url, [createGrpcClientInterceptor()], insecure);
      const options = of === "call" ? { credentials } : {};
      const tokens = await Promise.all([
        ...["a", "b"].map((id) => run(named(id), () => callGrpc(client, kind, options))),
        run(named("other"), () => callGrpc(client, kind, callOptions(named("c"), options))),
      ]);
      expect(tokens).toEqual(["a", "b", "c"]);
    },
  );

  test("a call that is refused has the events of one that grpc-js fails", async () => {
    const { url } = await serveGrpc(everyGrpcKind(forever), []);
    async function eventsOf(library, send) {
      const events = [];
      const note = (name) => (value, next) =>
        events.push([name, value?.code ?? value]) && next(value);
      const noting = { onReceiveMessage: note("message"), onReceiveStatus: note("status") };
      const user = requester({ start: (metadata, _, next) => next(metadata, noting) });
      await codeOf(send(dialGrpc(url, [user, ...library])));
      return events;
    }
    const alone = await eventsOf([], (client) => callGrpc(client, kind, { timeoutMs: -1 }));
    const expired = (client) => run(withTimeout(background(), 0), () => callGrpc(client, kind));
    expect(alone.at(-1)).toEqual(["status", Code.DeadlineExceeded]);
    expect(await eventsOf([createGrpcClientInterceptor()], expired)).toEqual(alone);
  });

  test.each([undefined, null])(
    "a later interceptor's status may have the metadata %s",
    async (none) => {
      const status = { code: grpc.status.CANCELLED, details: "mine", metadata: none };
      const refusing = requester({
        start: (_, listener) => setImmediate(listener.onReceiveStatus, status),
      });
      const { url } = await serveGrpc({}, []);
      const client = dialGrpc(url, [createGrpcClientInterceptor(), refusing]);
      await expect(callGrpc(client, kind)).rejects.toMatchObject(status);
    },
  );

  test.each(["start", "status"])(
    "a call ends once, on time, while a later interceptor holds its %s",
    async (what) => {
      const [held, work, statuses] = [deferred(), vi.fn(), []];
      const hold = (go, status) => held.resolve({ go, status });
      const late = { onReceiveStatus: (status, next) => hold(() => next(status), status) };
      const holding = requester({
        start: (metadata, listener, next) =>
          what === "start" ? hold(() => next(metadata, listener)) : next(metadata, late),
      });
      const counting = {
        onReceiveStatus: (status, next) => statuses.push(status.code) && next(status),
      };
      const earlier = requester({ start: (metadata, _, next) => next(metadata, counting) });
      const { url } = await serveGrpc(everyGrpcKind(work), []);
      const client = dialGrpc(url, [earlier, createGrpcClientInterceptor(), holding]);
      const send = () => run(withTimeout(background(), 5000), () => callGrpc(client, kind));
      expect(await codeOf(expiring(send, held))).toBe("DeadlineExceeded");
      const { go, status } = await held;
      if (status) expect(status).toMatchObject({ code: grpc.status.OK, details: "OK" });
      go();
      await new Promise(setImmediate);
      expect([statuses, work.mock.calls.length]).toEqual([
        [Code.DeadlineExceeded],
        what === "start" ? 0 : 1,
      ]);
    },
  );

  describe.each([
    ["at once", (go) => go()],
    ["later", setImmediate],
  ])("under an interceptor that verifies the user %s", (_, when) => {
    test("the handler, its events and its log line have the verified one", async () => {
      const { logger, lines } = captureLog();
      const users = [];
      const look = (call) => users.push(current().value(kUserId), contextOf(call).value(kUserId));
      const handlers = everyGrpcKind((call) => look(call) && "");
      const cancelled = deferred();
      const handler = (call, callback) => {
        look(call);
        call.on("cancelled", () => cancelled.resolve(look(call)));
        handlers[kind](call, callback);
      };
      const auth = listener({
        onReceiveMetadata: (metadata, next) =>
          when(() => run(withValue(current(), kUserId, "verified"), () => next(metadata))),
      });
      const ours = createGrpcServerInterceptor({
        logger,
        trust: true,
        propagate: { "x-user": kUserId },
      });
      const { url } = await serveGrpc({ [kind]: handler }, [
        ours,
        listener({}),
        auth,
        listener({}),
      ]);
      await callGrpc(dialGrpc(url, []), kind, { headers: { "x-user": "claimed" } });
      await cancelled;
      expect([users, lines[0].userId]).toEqual([Array(6).fill("verified"), "verified"]);
    });
  });

  test.each([
    ["withTraceId", withTraceId],
    ["withoutCancel and withTraceId", (ctx) => withTraceId(withoutCancel(ctx))],
    ["extractHeaders", (ctx) => extractHeaders(ctx, {})],
  ])("a later interceptor's context is taken after %s too", async (_, derive) => {
    const auth = listener({
      onReceiveMetadata: (metadata, next) =>
        run(derive(withValue(current(), kUserId, "verified")), () => next(metadata)),
    });
    const handlers = everyGrpcKind(() => current().value(kUserId));
    const { url } = await serveGrpc(handlers, [createGrpcServerInterceptor(), auth]);
    expect(await callGrpc(dialGrpc(url, []), kind)).toBe("verified");
  });

  test("a handler has its own context when an interceptor goes on from another call's", async () => {
    const waiting = [];
    const batching = listener({
      onReceiveMetadata(metadata, next) {
        if (waiting.push(() => next(metadata)) === 2) for (const go of waiting) go();
      },
    });
    const handlers = everyGrpcKind(() => getRequestId());
    const begun = [];
    const handler = (...args) => begun.push(getRequestId()) && handlers[kind](...args);
    const { url } = await serveGrpc({ [kind]: handler }, [createGrpcServerInterceptor(), batching]);
    const client = dialGrpc(url, []);
    const send = (id) => callGrpc(client, kind, { headers: { "x-request-id": id } });
    expect([await Promise.all(["a", "b"].map(send)), begun.sort()]).toEqual([
      ["a", "b"],
      ["a", "b"],
    ]);
  });
});

test.each(["clientStream", "bidi"])(
  "%s: write callbacks and drain have their own call's context",
  async (kind) => {
    const { url } = await serveGrpc(everyGrpcKind(String), []);
    const client = dialGrpc(url, [createGrpcClientInterceptor()]);
    const upload = (id) =>
      run(named(id), async () => {
        const seen = new Set();
        const call = client[kind](...(kind === "bidi" ? [] : [() => {}]));
        call.on("drain", () => seen.add(`drain ${getRequestId()}`)).on("data", () => {});
        for (let i = 0; i < 100; i++)
          call.write({ text: "x" }, () => seen.add(`write ${getRequestId()}`));
        await once(call, "drain");
        await once(call.end(), "status");
        return [...seen].sort();
      });
    expect(await Promise.all(["a", "b"].map(upload))).toEqual(
      ["a", "b"].map((id) => [`drain ${id}`, `write ${id}`]),
    );
  },
);

test.each(["clientStream", "bidi"])(
  "%s: an upload that is cancelled does not look complete",
  async (kind) => {
    const events = [];
    const [began, ended] = [deferred(), deferred()];
    const handler = (call) => {
      call.on("data", began.resolve).on("end", () => events.push("end"));
      call.on("cancelled", () => ended.resolve(events.push("cancelled")));
    };
    const { url } = await serveGrpc({ [kind]: handler }, [createGrpcServerInterceptor()]);
    const client = dialGrpc(url, [createGrpcClientInterceptor()]);
    const ctx = withCancel(background());
    const call = run(ctx, () => client[kind](...(kind === "bidi" ? [] : [() => {}])));
    call.on("error", () => {}).write({ text: "part" });
    await began;
    ctx.cancel();
    await ended;
    expect(events).toEqual(["cancelled"]);
  },
);

test.each(["serverStream", "bidi"])(
  "%s: a handler that waits for drain hears of the end, once",
  async (kind) => {
    const [stalled, cancelled, base] = [deferred(), vi.fn(), withCancel(background())];
    const handler = (call) => {
      call.on("cancelled", cancelled);
      for (let i = 0; i < 64; i++)
        call.write({ text: "x".repeat(2 ** 18) }, () => i === 0 && stalled.resolve());
    };
    const { url } = await serveGrpc({ [kind]: handler }, [createGrpcServerInterceptor({ base })]);
    const call = dialGrpc(url, [])[kind](...(PROBE[kind].requestStream ? [] : [{ text: "" }]));
    const error = new Promise((resolve) => call.on("error", resolve));
    call.read(0);
    await stalled;
    await until(() => call.readableLength === call.readableHighWaterMark);
    base.cancel();
    await expect.poll(() => cancelled.mock.calls.length).toBe(1);
    call.resume();
    expect([(await error).code, cancelled.mock.calls.length]).toEqual([Code.Unavailable, 1]);
  },
);

test("a plain client's error passes with its metadata, less what speaks for the other server", async () => {
  const metadata = metadataOf({ "x-why": "sold", "set-cookie": "theirs" });
  const callee = await serveGrpc(
    { unary: (_, done) => done({ code: Code.NotFound, metadata }) },
    [],
  );
  const onward = dialGrpc(callee.url, []);
  const { url } = await serveGrpc(
    everyGrpcKind(() => callGrpc(onward, "unary")),
    [createGrpcServerInterceptor()],
  );
  const error = await callGrpc(dialGrpc(url, []), "unary").catch((error) => error);
  expect(["x-why", "set-cookie"].map((name) => error.metadata.get(name))).toEqual([["sold"], []]);
});
