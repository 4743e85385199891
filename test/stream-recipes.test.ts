// The recipes of the manual for long-lived calls, run as they are written.
import http2 from "node:http2";
import net from "node:net";
import { Code, ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { background, createServerInterceptor, current, withCancel } from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { ProbeService } from "../gen/probe/v1/probe_pb.js";
import { call, codeOf, deferred, everyKind, failure, forever, stuck } from "./support/calls.js";
import { manualClock, until } from "./support/clock.js";
import { importBlock } from "./support/doc-blocks.js";
import { dial, hop, listen } from "./support/servers.js";

const PAGE = "docs/streams.md";

describe("the watch", () => {
  /** `faults` replace the handler, one for each connection. */
  async function watching(...faults) {
    const recipe = await importBlock(PAGE, "watch.ts", "proto/feed.proto");
    const [served, seen, sockets] = [[], [], []];
    const watch = (request) =>
      served.push(current()) && (faults.shift() ?? recipe.service.watch)(request);
    const routes = (router) => router.service(recipe.FeedService, { watch });
    const adapter = connectNodeAdapter({ routes, interceptors: [createServerInterceptor()] });
    const server = http2.createServer(adapter);
    const target = new URL(await listen(server)).port;
    // A relay, so that a connection can go silent and stay open.
    const relay = net.createServer((socket) => {
      const onward = net.connect(target, "127.0.0.1");
      for (const one of [socket, onward])
        one.on("error", () => {}).on("close", () => socket.destroy());
      socket.pipe(onward).pipe(socket);
      sockets.push(socket);
    });
    const baseUrl = await listen(relay);
    const feed = recipe.connect(baseUrl);
    const [clock, ctx] = [manualClock(), withCancel(background())];
    async function read() {
      for await (const { text } of recipe.watch(ctx, feed)) {
        if (text === "enough") break;
        seen.push(text);
      }
    }
    const waitFor = (isSo) => until(async () => (await clock.advance(50)) && isSo());
    return { ...recipe, served, seen, sockets, ctx, waitFor, ended: codeOf(read()) };
  }

  test("misses and repeats nothing over cut connections, and ends with its context", async () => {
    const { append, seen, sockets, served, ctx, waitFor, ended } = await watching();
    for (const text of "abcdef") {
      append(text);
      await waitFor(() => seen.includes(text));
      if ("bd".includes(text)) sockets.at(-1).resetAndDestroy();
    }
    ctx.cancel();
    expect([await ended, seen.join(""), served.length]).toEqual(["Canceled", "abcdef", 3]);
    await served[2].done;
  });

  test("leaves a silent server, stays with one that has heartbeats, and ends at a break", async () => {
    const silent = async function* () {
      yield await forever();
    };
    const { append, served, waitFor, ended } = await watching(silent);
    await waitFor(() => served.length === 2);
    const since = performance.now();
    await waitFor(() => performance.now() - since > 60_000);
    append("enough");
    expect([await ended, served.length]).toEqual(["OK", 2]);
    await Promise.all(served.map(({ done }) => done));
  });

  test("leaves a connection that has gone silent", async () => {
    const { append, seen, sockets, waitFor, ended } = await watching();
    append("a");
    await waitFor(() => seen.length === 1);
    sockets[0].unpipe().write = () => true;
    for (const text of ["b", "enough"]) append(text);
    await waitFor(() => seen.length === 2);
    expect([await ended, sockets.length]).toEqual(["OK", 2]);
  });

  test("ends on an error that will not pass", async () => {
    const { ended } = await watching(async function* () {
      yield await Promise.reject(new ConnectError("", Code.PermissionDenied));
    });
    expect(await ended).toBe("PermissionDenied");
  });
});

test("a shutdown sends watchers away at once, and waits for short calls alone", async () => {
  const { createService } = await importBlock(PAGE, "watchers-first.ts");
  const gate = deferred();
  let running = 0;
  const impl = everyKind((_, text) => ++running && (text ? gate : current().done));
  const { server, stop } = createService((router) => router.service(ProbeService, impl));
  const client = dial(await listen(server));
  const [watch, short] = [codeOf(call(client, "serverStream")), call(client, "unary", {}, "short")];
  await until(() => running === 2);
  const stopped = stop(3_600_000);
  expect(await watch).toBe("Unavailable");
  gate.resolve("done");
  expect(await short).toBe("done");
  await stopped;
});

test("the edge service of the first page limits unary calls, and lets a watch go on", async () => {
  vi.stubGlobal("isInternal", () => false);
  onTestFinished(() => void vi.unstubAllGlobals());
  const { interceptor } = await importBlock("docs/getting-started.md", "edge.ts");
  const [unary, watch] = [stuck(), stuck()];
  const impl = everyKind((_, text) => (text ? unary : watch).work());
  const { plain } = await hop(impl, { interceptors: [interceptor] });
  const clock = manualClock();
  const short = failure(call(plain, "unary", {}, "short"));
  call(plain, "serverStream").catch(() => {});
  await Promise.all([unary.entered, watch.entered]);
  await clock.advance(600_000);
  expect([(await short).code, (await watch.entered).err]).toEqual([
    Code.DeadlineExceeded,
    undefined,
  ]);
});
