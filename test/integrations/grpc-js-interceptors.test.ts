// What is particular to grpc-js. The rest is in interceptors/both-stacks.test.ts.
import { AsyncResource } from "node:async_hooks";
import { Code } from "@connectrpc/connect";
import grpc from "@grpc/grpc-js";
import {
  background,
  createClientInterceptor,
  current,
  extractHeaders,
  getRequestId,
  injectHeaders,
  run,
  withCancel,
  withRequestId,
  withTimeout,
} from "connectrpc-context";
import {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} from "connectrpc-context/grpc-js";
import { describe, expect, test, vi } from "vitest";
import { codeOf, deferred, everyKind, failure, forever, KINDS, stuck } from "../support/calls.js";
import { expiring } from "../support/clock.js";
import { callGrpc, dialGrpc, everyGrpcKind, serveGrpc } from "../support/grpc-js.js";
import { UUID } from "../support/observe.js";
import { dial, serve } from "../support/servers.js";

const named = (id) => withRequestId(background(), id);

async function pair(handlers, { server, client, channel, before = [] } = {}) {
  const record = deferred();
  const interceptor = createGrpcServerInterceptor({ onCallEnd: record.resolve, ...server });
  const served = await serveGrpc(handlers, [interceptor], channel);
  const interceptors = [...before, createGrpcClientInterceptor(client)];
  return { ...served, record, client: dialGrpc(served.url, interceptors) };
}

test("callbacks and events run under the context of their own call, on a shared connection", async () => {
  const { client } = await pair({
    bidi: (call) =>
      call.on("data", () => call.write({ text: getRequestId() })).on("end", () => call.end()),
  });
  const talk = (id) =>
    run(named(id), async () => {
      const [call, seen, ended] = [client.bidi(), [], deferred()];
      call.on("data", ({ text }) => seen.push(text + getRequestId())).on("end", ended.resolve);
      for (let i = 0; i < 50; i++) call.write({ text: "" });
      call.end();
      await ended;
      return seen;
    });
  expect(await Promise.all(["a", "b"].map(talk))).toEqual(
    ["aa", "bb"].map((id) => Array(50).fill(id)),
  );
});

test("a handler hears of its context's end in grpc-js's own ways too", async () => {
  const [entered, cancelled] = [deferred(), deferred()];
  const unary = (call) =>
    entered.resolve() ??
    call.on("cancelled", () => cancelled.resolve(call.getDeadline() - current().deadline));
  const { client } = await pair({ unary }, { server: { maxTimeoutMs: 5000 } });
  expect(await codeOf(expiring(() => callGrpc(client, "unary"), entered))).toBe("DeadlineExceeded");
  expect(await cancelled).toBe(0);
});

test("a status of grpc-js's own is the call's, and has the request ID", async () => {
  const channel = { "grpc.max_receive_message_length": 5 };
  const { client, record } = await pair(everyGrpcKind(vi.fn()), { channel });
  const error = await failure(callGrpc(client, "unary", {}, "far too long"));
  expect([error.code, (await record).code]).toEqual([Code.ResourceExhausted, "resource_exhausted"]);
  expect(error.metadata.get("x-request-id")).toEqual([expect.stringMatching(UUID)]);
  expect((await record).peer).toMatch(/^127\.0\.0\.1:\d+$/);
});

test("a timeout that only the server keeps is DeadlineExceeded, with the request ID", async () => {
  const { work, entered } = stuck();
  const { url, record } = await pair(everyGrpcKind(work));
  const headers = { "grpc-timeout": "5S", "x-request-id": "id" };
  const error = await failure(expiring(() => dial(url).unary({}, { headers }), entered));
  expect([error.code, error.metadata.get("x-request-id")]).toEqual([Code.DeadlineExceeded, "id"]);
  expect((await record).code).toBe("deadline_exceeded");
});

test("binary and repeated metadata travel as they do without it, and are left unchanged", async () => {
  const metadata = new grpc.Metadata();
  for (const byte of [0, 255]) metadata.add("x-bin", Buffer.of(byte));
  const before = metadata.toJSON();
  const unary = (call, callback) => {
    const trailer = new grpc.Metadata();
    for (const value of call.metadata.get("x-bin")) trailer.add("x-bin", value);
    callback({ code: grpc.status.ABORTED, details: "no" }, null, trailer);
  };
  const { client } = await pair({ unary });
  const error = await new Promise((resolve) => client.unary({ text: "" }, metadata, resolve));
  expect(error.metadata.get("x-bin")).toEqual(before["x-bin"]);
  expect(metadata.toJSON()).toEqual(before);
});

test.each([
  [AbortSignal.abort().reason, "Canceled"],
  [new DOMException("late", "TimeoutError"), "DeadlineExceeded"],
  [new Error("plain"), "Unknown"],
])("a handler's %s is %s", async (error, code) => {
  const { client } = await pair(everyGrpcKind(() => Promise.reject(error)));
  expect(await codeOf(callGrpc(client, "unary"))).toBe(code);
});

test.each(KINDS)("%s: a server that is stopped by force is Unavailable", async (kind) => {
  const entered = deferred();
  const { client, server } = await pair(everyGrpcKind(() => entered.resolve() ?? forever()));
  const code = codeOf(callGrpc(client, kind));
  await entered;
  server.forceShutdown();
  expect(await code).toBe("Unavailable");
});

test.each(KINDS)("%s: an earlier interceptor may hold the metadata back", async (kind) => {
  const slow = (options, nextCall) =>
    new grpc.InterceptingCall(nextCall(options), {
      start: (metadata, listener, next) => setImmediate(next, metadata, listener),
    });
  const { client } = await pair(
    everyGrpcKind(() => getRequestId()),
    { before: [slow] },
  );
  expect(await run(named("id"), () => callGrpc(client, kind))).toBe("id");
  const caller = new AbortController();
  const code = codeOf(callGrpc(client, kind, { signal: caller.signal }));
  caller.abort();
  expect(await code).toBe("Canceled");
});

describe.each(["before", "after"])(
  "a later interceptor that throws %s it starts the call",
  (when) => {
    test.each(KINDS)("fails a %s call, with its message", async (kind) => {
      const faulty = (options, nextCall) =>
        new grpc.InterceptingCall(nextCall(options), {
          start(metadata, listener, next) {
            if (when === "after") next(metadata, listener);
            throw new Error("faulty");
          },
        });
      const { url } = await pair(everyGrpcKind(forever));
      const client = dialGrpc(url, [createGrpcClientInterceptor(), faulty]);
      const error = await failure(callGrpc(client, kind));
      expect([error.code, error.details]).toEqual([Code.Unknown, "faulty"]);
    });
  },
);

test("a faulty option function fails the call, and not the process", async () => {
  const { client } = await pair({}, { client: { reserveMs: () => -1 } });
  expect(await codeOf(callGrpc(client, "unary"))).toBe("Internal");
});

test.each(["/Bare/Method", "no-slash", "/a.b/c/d", "/.x./"])(
  "the path %s can be called",
  async (path) => {
    const onCallEnd = vi.fn();
    const { client } = await pair({}, { client: { onCallEnd } });
    const same = (bytes) => bytes;
    await new Promise((resolve) => client.makeUnaryRequest(path, same, same, Buffer.of(), resolve));
    expect(onCallEnd.mock.calls).toMatchObject([
      [{ method: expect.stringContaining(path.slice(1)) }],
    ]);
  },
);

test("an interceptor in the wrong place says where it belongs", async () => {
  const url = await serve(everyKind(() => ""));
  const client = dialGrpc(url, [createGrpcServerInterceptor()]);
  expect(() => client.bidi()).toThrow("createGrpcServerInterceptor");
  const connect = dial(url, [createGrpcClientInterceptor(), createClientInterceptor()]);
  await expect(connect.unary({})).rejects.toThrow("createGrpcClientInterceptor");
});

test("injectHeaders and extractHeaders use a Metadata", () => {
  const metadata = new grpc.Metadata();
  metadata.set("x-bin", Buffer.of(255));
  const from = extractHeaders(withTimeout(named("id"), 9000), { baggage: "a=1\t;p" });
  injectHeaders(from, metadata);
  const ctx = extractHeaders(background(), metadata);
  expect([getRequestId(ctx), ctx.remainingMs() > 0]).toEqual(["id", true]);
  expect(metadata.get("baggage")).toEqual([expect.stringMatching(/^a=1/)]);
});

test.each([
  ["after", 1],
  ["before", 3],
])(
  "with the client interceptor %s a retrying one, a cancel leaves %i attempts",
  async (place, expected) => {
    const [ctx, attempts, over] = [withCancel(background()), [], deferred()];
    const unary = (_, callback) => {
      if (attempts.push(1) === 1) ctx.cancel();
      else callback({ code: grpc.status.UNAVAILABLE });
    };
    const retrying = (options, nextCall) => {
      const asCaller = AsyncResource.bind((fn) => fn());
      const again = (metadata, left) => {
        const attempt = nextCall(options);
        attempt.start(metadata, {
          onReceiveStatus: () =>
            left > 1 ? asCaller(() => again(metadata, left - 1)) : over.resolve(),
        });
        attempt.sendMessage({ text: "" });
        attempt.halfClose();
      };
      const start = (metadata, _, next) =>
        next(metadata, {
          onReceiveStatus(status, pass) {
            asCaller(() => again(metadata, 2));
            pass(status);
          },
        });
      return new grpc.InterceptingCall(nextCall(options), { start });
    };
    const chain = [retrying, createGrpcClientInterceptor()];
    const client = dialGrpc(
      (await serveGrpc({ unary }, [])).url,
      place === "after" ? chain : chain.reverse(),
    );
    await run(ctx, () => codeOf(callGrpc(client, "unary")));
    await over;
    expect(attempts).toHaveLength(expected);
  },
);
