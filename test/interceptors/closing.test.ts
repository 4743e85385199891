// A generator whose stream is cut gets an error at its `yield`, so `catch` runs and then `finally`.
import { setImmediate } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import {
  background,
  callOptions,
  contextHandler,
  continueWith,
  createAdmissionInterceptor,
  createClientInterceptor,
  createServerInterceptor,
  current,
  getRequestId,
  withCancel,
  withoutCancel,
  withTimeout,
} from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { codeOf, collect, deferred, forever, SOCKET_WIRES, streamOf } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { captureLog } from "../support/observe.js";
import { hop } from "../support/servers.js";

/** A generator that yields for ever inside a transaction. `ended` has what it did after that. */
function transaction(onError = (error) => Promise.reject(error)) {
  const [began, ended, did] = [deferred(), deferred(), []];
  async function* generate() {
    try {
      for (;;) {
        yield await setImmediate({});
        began.resolve();
      }
    } catch (error) {
      did.push("catch");
      yield await onError(error);
      did.push("went on");
    } finally {
      ended.resolve([...did, "finally"]);
    }
  }
  return { generate, began, ended };
}

const wrapping = (wrap) => (next) => async (req) => {
  const res = await next(req);
  return { ...res, message: wrap(res.message) };
};
const delegating = wrapping(async function* (messages) {
  yield* messages;
});
const continuing = (derive) => (next) => (req) => continueWith(derive(current()), next, req);

const CHAINS = {
  "Connect alone": () => [],
  "enforce: false": () => [createServerInterceptor({ enforce: false })],
  "the server interceptor": () => [createServerInterceptor()],
  "wrappers on both sides": () => [delegating, createServerInterceptor(), delegating],
  "admission and continueWith": () => [
    createServerInterceptor(),
    continuing(withCancel),
    createAdmissionInterceptor({ applies: () => true }),
    continuing(withoutCancel),
  ],
};

describe.each(SOCKET_WIRES)("when its caller leaves on %s", (wire) => {
  // On HTTP/1.1, Connect waits for ever for its last write, and so closes nothing by itself.
  const chains = Object.entries(CHAINS).slice(wire.endsWith("/2") ? 0 : 1);
  describe.each(chains)("under %s", (_, chain) => {
    test.each([
      ["rethrows", undefined],
      ["yields again", () => ({})],
    ])("a handler that %s has run its catch, and is closed", async (_, onError) => {
      const { generate, ended } = transaction(onError);
      const { plain } = await hop({ serverStream: generate }, { wire, interceptors: chain() });
      const caller = new AbortController();
      const stream = plain.serverStream({}, { signal: caller.signal });
      await stream[Symbol.asyncIterator]().next();
      caller.abort();
      expect(await ended).toEqual(["catch", "finally"]);
    });
  });
});

describe.each(["serverStream", "bidi"])("the handler of %s gets its context's error", (kind) => {
  const limited = continuing((ctx) => withTimeout(ctx, 1000));
  const takingOne = wrapping(async function* (messages) {
    for await (const message of messages) return yield message;
  });
  test.each([
    ["the deadline", "DeadlineExceeded", { maxTimeoutMs: 1000 }, [], []],
    ["a shutdown", "Canceled", {}, [], []],
    ["the end of a later context", "DeadlineExceeded", {}, [], [limited]],
    ["an earlier interceptor's break", "Canceled", {}, [takingOne], []],
  ])("at %s", async (cut, code, options, before, after) => {
    const [base, clock, { logger, lines }] = [
      withCancel(background()),
      manualClock(),
      captureLog(),
    ];
    let seen;
    const { generate, began, ended } = transaction((error) => {
      seen = [Code[error.code], error === current().err];
      throw error;
    });
    const ours = createServerInterceptor({ base, logger, ...options });
    const { plain } = await hop(
      { [kind]: generate },
      { interceptors: [...before, ours, ...after] },
    );
    const read = codeOf(collect(plain[kind](kind === "bidi" ? streamOf({}) : {})));
    await Promise.race([began, ended]);
    if (cut === "a shutdown") base.cancel();
    else await clock.advance(1000);
    expect([await ended, seen]).toEqual([
      ["catch", "finally"],
      [code, true],
    ]);
    await read;
    expect(lines.map(({ msg }) => msg)).toEqual(["call ended"]);
  });
});

test.each([
  ["a failed rollback is logged", () => Promise.reject(new Error("no rollback")), ["no rollback"]],
  ["a yield* of an iterator that has no throw is not", (error) => Promise.reject(error), []],
])("after the cut, %s", async (_, onError, logged) => {
  const [base, ended, { logger, lines }] = [withCancel(background()), deferred(), captureLog()];
  const bare = { [Symbol.asyncIterator]: () => ({ next: () => setImmediate({ value: {} }) }) };
  async function* serverStream() {
    try {
      yield* bare;
    } catch (error) {
      await onError(error);
    } finally {
      ended.resolve();
    }
  }
  const { plain } = await hop({ serverStream }, { server: { base, logger } });
  await plain.serverStream({})[Symbol.asyncIterator]().next();
  base.cancel();
  await ended.then(setImmediate);
  expect(lines.slice(1).map(({ err }) => err.message)).toEqual(logged);
});

describe.each([
  ["Connect alone", () => [], (ctx) => ({ signal: ctx.signal })],
  ["the client interceptor", () => [createClientInterceptor()], callOptions],
])("on a client, under %s", (_, chain, under) => {
  test.each(["clientStream", "bidi"])("the input of %s runs its catch", async (kind) => {
    const impl = {
      clientStream: collect,
      async *bidi(requests) {
        yield await collect(requests);
      },
    };
    const client = (await hop(impl, { interceptors: [] })).clientWith(...chain());
    const [ctx, { generate, began, ended }] = [withCancel(background()), transaction(() => ({}))];
    const result = client[kind](generate(), under(ctx));
    const code = codeOf(kind === "bidi" ? collect(result) : result);
    await began;
    ctx.cancel();
    expect([await code, await ended]).toEqual(["Canceled", ["catch", "finally"]]);
  });

  test("a later interceptor that wraps the response runs its catch", async () => {
    const caught = deferred();
    const watching = wrapping(async function* (messages) {
      try {
        for await (const message of messages) yield message;
      } catch (error) {
        caught.resolve(Code[error.code]);
        throw error;
      }
    });
    async function* serverStream() {
      yield {};
      await forever();
    }
    const client = (await hop({ serverStream })).clientWith(...chain(), watching);
    const ctx = withCancel(background());
    const stream = client.serverStream({}, under(ctx))[Symbol.asyncIterator]();
    await stream.next();
    ctx.cancel();
    expect([await codeOf(stream.next()), await caught]).toEqual(["Canceled", "Canceled"]);
  });
});

describe.each([
  ["the platform alone", (handler) => handler, undefined],
  ["contextHandler", contextHandler, "id"],
  ["enforce: false", (handler) => contextHandler(handler, { enforce: false }), "id"],
])("a body that its reader cancels, under %s", (name, wrap, id) => {
  const left = new Error("the caller has left");
  const reasonOf = (error) => (name === "contextHandler" ? error.cause : error);
  async function cancel(body) {
    const request = new Request("http://127.0.0.1", { headers: { "x-request-id": "id" } });
    const reader = (await wrap(() => new Response(body()))(request)).body.getReader();
    await reader.read();
    await reader.cancel(left);
  }

  test("is cancelled with the reason, in its own context", async () => {
    const seen = deferred();
    const source = {
      pull: (controller) => controller.enqueue(new Uint8Array(1)),
      cancel: (reason) => seen.resolve([reasonOf(reason), getRequestId()]),
    };
    await cancel(() => new ReadableStream(source));
    expect(await seen).toEqual([left, id]);
  });

  test("fails its writer, whose catch runs", async () => {
    const caught = deferred();
    async function write(writer) {
      for (;;) await writer.write(new Uint8Array(1));
    }
    await cancel(() => {
      const { readable, writable } = new TransformStream();
      write(writable.getWriter()).catch(caught.resolve);
      return readable;
    });
    expect(reasonOf(await caught)).toBe(left);
  });
});
