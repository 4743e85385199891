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

  test.each([
    ["a cached promise", "Unavailable"],
    ["the recipe", "shade"],
  ])("with %s, the first caller's cancel leaves the second with %s", async (how, answer) => {
    const { suggestionFor } = await importBlock("docs/limitations.md", "shared-load.ts");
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

test("a flag turns enforcement on for one method, and off again", async () => {
  const info = vi.spyOn(console, "info").mockImplementation(() => {});
  onTestFinished(() => info.mockRestore());
  const { flags, interceptor } = await importBlock("docs/adoption.md", "rollout.ts");
  const work = () => `${!!current().deadline}`;
  const { plain } = await hop(everyKind(work), { interceptors: [interceptor] });
  const enforced = () =>
    Promise.all(["get", "put"].map((kind) => call(plain, kind, { timeoutMs: 60_000 })));
  flags.methods.add("Get");
  expect(await enforced()).toEqual(["true", "false"]);
  flags.methods.clear();
  expect(await enforced()).toEqual(["false", "false"]);
});

test("on SIGTERM a service reports NOT_SERVING, serves on, and then drains", async () => {
  const { createService, Health } = await importBlock(
    "docs/recipes.md",
    "kubernetes.ts",
    "proto/health.proto",
  );
  const [entered, answer] = [deferred(), deferred()];
  const reserve = () => entered.resolve() ?? answer;
  const server = createService((router) => router.service(InventoryService, { reserve }));
  const onSigterm = process.listeners("SIGTERM").at(-1);
  onTestFinished(() => void process.off("SIGTERM", onSigterm));
  const transport = createGrpcTransport({ baseUrl: await listen(server) });
  const status = async () => (await createClient(Health, transport).check({})).status;
  expect(await status()).toBe(1);
  const clock = manualClock();
  const stopped = onSigterm();
  expect(await status()).toBe(2);
  const late = codeOf(createClient(InventoryService, transport).reserve({}));
  await entered;
  await clock.advance(10_000);
  expect(server.listening).toBe(false);
  answer.resolve({});
  expect(await late).toBe("OK");
  await stopped;
});
