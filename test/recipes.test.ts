// The manual's recipes, run as they are written. Each is beside the code that it replaces.
import { errorMonitor, once } from "node:events";
import { readFileSync } from "node:fs";
import http2 from "node:http2";
import { Code, createClient } from "@connectrpc/connect";
import {
  connectNodeAdapter,
  createGrpcTransport,
  Http2SessionManager,
} from "@connectrpc/connect-node";
import {
  createClientInterceptor,
  createServerInterceptor,
  current,
  getRequestId,
} from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { InventoryService } from "../gen/shop/v1/shop_pb.js";
import { call, codeOf, deferred, everyKind, failure } from "./support/calls.js";
import { manualClock } from "./support/clock.js";
import { importBlock } from "./support/doc-blocks.js";
import { hop, listen } from "./support/servers.js";

async function clientOf(service, impl, onServer, ...onClient) {
  const routes = (router) => router.service(service, impl);
  const adapter = connectNodeAdapter({ routes, interceptors: [onServer] });
  const baseUrl = await listen(http2.createServer(adapter));
  const sessionManager = new Http2SessionManager(baseUrl);
  onTestFinished(() => sessionManager.abort());
  return createClient(
    service,
    createGrpcTransport({ baseUrl, sessionManager, interceptors: onClient }),
  );
}

describe("work that a request starts", () => {
  /** The manual's `inventory`. It answers when `gate` resolves, and `ends` has the client's records. */
  async function stock() {
    const [gate, served, ends] = [deferred(), [], []];
    const answer = () => served.push(getRequestId()) && gate.then(() => ({ item: "shade" }));
    const inventory = await clientOf(
      InventoryService,
      { reserve: answer, suggest: answer },
      createServerInterceptor(),
      createClientInterceptor({ onCallEnd: (record) => ends.push(record) }),
    );
    vi.stubGlobal("inventory", inventory);
    onTestFinished(() => void vi.unstubAllGlobals());
    return { inventory, gate, served, ends };
  }

  async function request(work) {
    const { plain } = await hop(everyKind(() => void work()));
    await plain.unary({}, { headers: { "x-request-id": "first" } });
  }

  test("a call that is not awaited is cancelled, and one in a task is not", async () => {
    const { reserveLater } = await importBlock("docs/adoption.md", "reserve-later.ts");
    const { inventory, gate, ends } = await stock();
    await request(() => codeOf(inventory.reserve({})));
    await request(() => reserveLater("lamp"));
    gate.resolve();
    await expect
      .poll(() => ends)
      .toMatchObject([
        { code: "canceled", error: { message: expect.stringContaining("use withoutCancel") } },
        { code: "ok", requestId: "first" },
      ]);
  });

  test("an interval fails on every tick, unless it is started under background()", async () => {
    const { startPolling } = await importBlock("docs/adoption.md", "polling.ts");
    const { inventory, gate, ends } = await stock();
    gate.resolve();
    const threeTicks = async (start) => {
      let timer;
      await request(() => {
        timer = start();
      });
      ends.length = 0;
      await expect.poll(() => ends.length).toBeGreaterThanOrEqual(3);
      clearInterval(timer);
      const ticks = ends.map(({ code, requestId }) => `${code} ${requestId === "first"}`);
      // Answered after any tick that is still on its way.
      await inventory.suggest({});
      return new Set(ticks);
    };
    const naive = () => setInterval(() => codeOf(inventory.suggest({})), 10);
    expect(await threeTicks(naive)).toEqual(new Set(["canceled true"]));
    expect(await threeTicks(() => startPolling(10))).toEqual(new Set(["ok false"]));
  });

  test.each([
    ["a cached promise", "Canceled"],
    ["the recipe", "shade"],
  ])("with %s, the first caller's cancel leaves the second with %s", async (how, answer) => {
    const { suggestionFor } = await importBlock("docs/adoption.md", "shared-load.ts");
    const { inventory, gate, served } = await stock();
    let cached;
    const naive = () => {
      cached ??= inventory.suggest({}).then(({ item }) => item);
      return cached;
    };
    const waiting = [];
    const load = how === "the recipe" ? suggestionFor : naive;
    const { plain } = await hop(everyKind(() => waiting.push(current()) && load("lamp")));
    const leaving = new AbortController();
    const first = failure(plain.unary({}, { signal: leaving.signal }));
    await expect.poll(() => served).toHaveLength(1);
    const second = call(plain, "unary").catch((error) => Code[error.code]);
    await expect.poll(() => waiting).toHaveLength(2);
    leaving.abort();
    await Promise.all([first, waiting[0].done]);
    gate.resolve();
    expect([await second, served.length]).toEqual([answer, 1]);
  });
});

test("each method has the timeout of its option, on either side", async () => {
  const { ReportService, onServer, onClient } = await importBlock(
    "docs/recipes.md",
    "method-timeouts.ts",
    "proto/report.proto",
  );
  const left = () => ({ text: `${current().remainingMs()}` });
  const impl = { build: left, read: left };
  const clients = [
    await clientOf(ReportService, impl, onServer),
    await clientOf(ReportService, impl, createServerInterceptor(), onClient),
  ];
  manualClock();
  for (const client of clients) {
    expect([await call(client, "build"), await call(client, "read")]).toEqual(["30000", "5000"]);
  }
});

test("a call just after a GOAWAY leaves no uncaught error with the guard, or on Connect 2.3", async () => {
  const server = http2.createServer(
    connectNodeAdapter({
      routes: (router) => router.service(InventoryService, { suggest: (request) => request }),
    }),
  );
  const baseUrl = await listen(server);
  vi.stubGlobal("baseUrl", baseUrl);
  onTestFinished(() => void vi.unstubAllGlobals());
  const { GuardedSessionManager } = await importBlock("docs/recipes.md", "guarded-transport.ts");

  async function isUncaught(sessionManager, ...interceptors) {
    onTestFinished(() => sessionManager.abort());
    const transport = createGrpcTransport({ baseUrl, sessionManager, interceptors });
    const inventory = createClient(InventoryService, transport);
    const [[accepted], stream] = await Promise.all([
      once(server, "session"),
      sessionManager.request("GET", "/", {}, {}),
    ]);
    const { session } = stream;
    await once(stream.resume(), "close");

    const [next, uncaught] = [deferred(), deferred()];
    session.once("goaway", () => next.resolve(inventory.suggest({ item: "lamp" })));
    session.once(errorMonitor, () => {
      uncaught.resolve(session.listenerCount("error") === 0);
      // Node throws only after its monitors have run.
      session.on("error", () => {});
    });
    accepted.close();
    expect(await next).toMatchObject({ item: "lamp" });
    return uncaught;
  }

  const manifest = readFileSync("node_modules/@connectrpc/connect-node/package.json", "utf8");
  const isBefore23 = /^2\.[12]\./.test(JSON.parse(manifest).version);
  expect(await isUncaught(new Http2SessionManager(baseUrl))).toBe(isBefore23);
  expect(await isUncaught(new GuardedSessionManager(baseUrl), createClientInterceptor())).toBe(
    false,
  );
});
