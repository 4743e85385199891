// The manual's recipe for nice-grpc, run as it is written.
import { setTimeout } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import {
  background,
  current,
  extractHeaders,
  getBaggage,
  getRequestId,
  getTraceId,
  injectHeaders,
  run,
  sleep,
  withBaggage,
  withRequestId,
  withTimeout,
  withTraceId,
} from "connectrpc-context";
import { createChannel, Metadata } from "nice-grpc";
import { describe, expect, onTestFinished, test } from "vitest";
import { call, codeOf, everyKind, failure, KINDS, stuck } from "../support/calls.js";
import { importBlock } from "../support/doc-blocks.js";
import { naming } from "../support/errors.js";
import { PROBE } from "../support/grpc-js-probe.js";
import { TRACE_ID } from "../support/observe.js";
import { dial, serve } from "../support/servers.js";

const { createNiceServer, clients } = await importBlock("docs/stacks.md", "nice-grpc.ts");
const identified = withBaggage(withTraceId(withRequestId(background(), "r1"), TRACE_ID), "a", "b");
const seenIn = (ctx) =>
  [
    getRequestId(ctx),
    getTraceId(ctx),
    getBaggage(ctx).get("a"),
    ctx.remainingMs() <= 60_000,
  ].join();
const SENT = `r1,${TRACE_ID},b,true`;

async function niceServer(work) {
  const server = createNiceServer();
  server.add(PROBE, everyKind(work));
  onTestFinished(() => server.forceShutdown());
  return `http://127.0.0.1:${await server.listen("127.0.0.1:0")}`;
}

function niceClient(url) {
  const channel = createChannel(url);
  onTestFinished(() => channel.close());
  return clients.create(PROBE, channel);
}

test("its Metadata carries a context, and keeps its other entries", () => {
  const metadata = Metadata({ "own-bin": new Uint8Array([255]), own: "text" });
  using ctx = withTimeout(identified, 60_000);
  injectHeaders(ctx, metadata);
  using extracted = extractHeaders(background(), metadata);
  expect([seenIn(extracted), metadata.get("own"), ...metadata.get("own-bin")]).toEqual([
    SENT,
    "text",
    255,
  ]);
  expect(() => injectHeaders(ctx, new URLSearchParams())).toThrow(naming("headers"));
});

describe.each(KINDS)("%s", (kind) => {
  test.each([
    ["nice-grpc", niceServer],
    ["Connect", (work) => serve(everyKind(work))],
  ])("a call to %s has the deadline and the IDs, and is cancelled", async (_, start) => {
    const { entered, work } = stuck();
    const client = niceClient(await start((_, text) => (text ? work() : seenIn(current()))));
    using ctx = withTimeout(identified, 60_000);
    expect(await run(ctx, () => call(client, kind))).toBe(SENT);
    const cut = run(ctx, () => codeOf(call(client, kind, {}, "stay")));
    const theirs = await entered;
    ctx.cancel();
    await theirs.done;
    expect(await cut).toBe("Canceled");
  });

  test.each([
    ["sleep", (ctx) => sleep(ctx, 60_000)],
    ["a timer of Node's", ({ signal }) => setTimeout(60_000, "", { signal })],
    ["a call", (ctx, callee) => run(ctx, () => callee.unary({ text: "" }))],
  ])("a step that times out in %s arrives as DeadlineExceeded", async (_, step) => {
    const callee = niceClient(await serve(everyKind(stuck().work)));
    const url = await niceServer(() => step(withTimeout(current(), 5), callee));
    expect((await failure(call(dial(url), kind))).code).toBe(Code.DeadlineExceeded);
  });
});

test("a call's own signal still gives an AbortError", async () => {
  const { entered, work } = stuck();
  const own = new AbortController();
  const result = failure(
    niceClient(await niceServer(work)).unary({ text: "" }, { signal: own.signal }),
  );
  await entered;
  own.abort();
  expect(await result).toMatchObject({ name: "AbortError" });
});
