// What a call leaves behind when it ends: no request on the wire, no listener and no open input.
import { getEventListeners } from "node:events";
import http2 from "node:http2";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import {
  background,
  continueWith,
  createClientInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  run,
  withCancel,
} from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { call, codeOf, deferred, everyKind, forever, KINDS } from "../support/calls.js";
import { dial, hop, listen } from "../support/servers.js";

const continuing = (derive) => (next) => (req) => continueWith(derive(), next, req);

test.each([
  ["the client interceptor", () => [createClientInterceptor()]],
  ["retry", () => [createRetryInterceptor()]],
  ["continueWith", () => [createClientInterceptor(), continuing(current)]],
])("after %s, a call that is cancelled while it is held is not sent", async (_, chain) => {
  let requests = 0;
  const routes = (router) => router.service(ProbeService, everyKind(String));
  const server = http2.createServer(connectNodeAdapter({ routes })).on("stream", () => requests++);
  const ctx = withCancel(background());
  const released = deferred();
  const hold = (next) => async (req) => {
    if (req.message.text !== "held") return await next(req);
    await null;
    ctx.cancel();
    await null;
    return await next(req).finally(released.resolve);
  };
  const client = dial(await listen(server), [...chain(), hold], "connect/2");
  await client.put({});
  expect(await codeOf(run(ctx, () => client.put({ text: "held" })))).toBe("Canceled");
  await released;
  await client.put({});
  expect(requests).toBe(2);
});

describe.each(KINDS)("%s", (kind) => {
  const listeners = (signal) => getEventListeners(signal, "abort").length;

  test.each([
    ["a client interceptor", createClientInterceptor()],
    ["retry", createRetryInterceptor()],
  ])("%s leaves no listener on a signal that outlasts the call", async (_, interceptor) => {
    const { signal } = new AbortController();
    const lasting = (next) => (req) => next({ ...req, signal });
    const { clientWith } = await hop(everyKind(String));
    await call(clientWith(lasting, interceptor, createClientInterceptor()), kind);
    expect(listeners(signal)).toBe(0);
  });

  test("continueWith leaves none on a context that does, wherever it stands", async () => {
    using ctx = withCancel(background());
    const around = (library) => [continuing(() => ctx), library, continuing(() => ctx)];
    const interceptors = around(createServerInterceptor());
    const { clientWith } = await hop(everyKind(String), { interceptors });
    await call(clientWith(...around(createClientInterceptor())), kind);
    await expect.poll(() => listeners(ctx.signal)).toBe(0);
  });

  test("continueWith passes on a signal that has aborted already", async () => {
    const { clientWith } = await hop(everyKind(forever));
    const client = clientWith(continuing(background), createClientInterceptor());
    expect(await codeOf(call(client, kind, { signal: AbortSignal.abort() }))).toBe("Canceled");
  });
});

test("the input of a stream that nobody reads is closed when its context ends", async () => {
  const [entered, closed] = [deferred(), deferred()];
  async function* bidi() {
    entered.resolve();
    yield await forever();
  }
  const reads = [Promise.resolve({ value: {} })];
  const input = {
    next: () => reads.pop() ?? forever(),
    return: async () => closed.resolve("closed") ?? { done: true },
    throw: async () => ({ done: true }),
    [Symbol.asyncIterator]: () => input,
  };
  const { client } = await hop({ bidi });
  const ctx = withCancel(background());
  run(ctx, () => client.bidi(input));
  await entered;
  ctx.cancel();
  expect(await closed).toBe("closed");
});
