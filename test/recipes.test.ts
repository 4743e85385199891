import { AsyncResource } from "node:async_hooks";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import { setImmediate } from "node:timers/promises";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import {
  connectNodeAdapter,
  createGrpcTransport,
  Http2SessionManager,
} from "@connectrpc/connect-node";
import AsyncLock from "async-lock";
import Bottleneck from "bottleneck";
import {
  background,
  createClientInterceptor,
  createServerInterceptor,
  current,
  getRequestId,
  run,
  sleep,
  withRequestId,
  withTimeout,
  withValue,
} from "connectrpc-context";
import { kUserId } from "connectrpc-context/keys";
import fastq from "fastq";
import pLimit from "p-limit";
import PQueue from "p-queue";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { InventoryService } from "../gen/shop/v1/shop_pb.js";
import { call, codeOf, deferred, everyKind, failure, forever } from "./support/calls.js";
import { expiring, manualClock } from "./support/clock.js";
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

  test("the shared load keeps its tenant, and is not shared between two", async () => {
    const { suggestionFor, kTenant } = await importBlock("docs/limitations.md", "shared-load.ts");
    const suggest = vi.fn(async () => ({ item: current().value(kTenant) }));
    vi.stubGlobal("inventory", { suggest });
    onTestFinished(() => void vi.unstubAllGlobals());
    const ask = (tenant) =>
      run(withValue(background(), kTenant, tenant), () => suggestionFor("lamp"));
    expect([await Promise.all(["a", "b", "a"].map(ask)), suggest.mock.calls.length]).toEqual([
      ["a", "b", "a"],
      2,
    ]);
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
    "docs/shutdown.md",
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

describe("a queue that requests share", () => {
  const QUEUES = {
    "p-queue": () =>
      (
        (queue) => (task) =>
          queue.add(task)
      )(new PQueue({ concurrency: 1 })),
    fastq: () => fastq.promise((task) => task(), 1).push,
    bottleneck: () =>
      (
        (limiter) => (task) =>
          limiter.schedule(task)
      )(new Bottleneck({ maxConcurrent: 1 })),
    "async-lock": () =>
      (
        (lock) => (task) =>
          lock.acquire("key", task)
      )(new AsyncLock()),
    "p-limit 3": () => pLimit(1),
  };
  const task = () => setImmediate(current().value(kUserId));
  const usersSeenBy = (enqueue) =>
    Promise.all(
      ["a", "b"].map((user) => run(withValue(background(), kUserId, user), () => enqueue(task))),
    );

  test.each(Object.entries(QUEUES))(
    "%s starts a task as the one before it, unless it is bound",
    async (_, create) => {
      const [plain, other] = [create(), create()];
      expect([
        await usersSeenBy(plain),
        await usersSeenBy((one) => other(AsyncResource.bind(one))),
      ]).toEqual([
        ["a", "a"],
        ["a", "b"],
      ]);
    },
  );

  test("the manual's keeps users apart", async () => {
    const { enqueue } = await importBlock("docs/limitations.md", "shared-queue.ts");
    expect(await usersSeenBy(enqueue)).toEqual(["a", "b"]);
  });
});

test("a job has its producer's tenant and ID, and the consumer's timeout", async () => {
  const { produce, consume, kTenant } = await importBlock("docs/http.md", "jobs.ts");
  const message = deferred();
  vi.stubGlobal("publish", message.resolve);
  onTestFinished(() => void vi.unstubAllGlobals());
  using ctx = withTimeout(withValue(withRequestId(background(), "id"), kTenant, "a"), 1000);
  await run(ctx, () => produce("lamp"));
  const work = async () => [
    current().value(kTenant),
    getRequestId(),
    Math.round(current().remainingMs() / 1000),
  ];
  expect(await consume((await message).headers, work)).toEqual(["a", "id", 30]);
});

test.each([
  ["ignores its context", 504, forever],
  ["waits for it", 504, () => sleep(current(), Infinity)],
  ["answers after it", 504, (res) => sleep(background(), 5000).then(() => res.json({}))],
  ["has a late callee", 504, () => Promise.reject(new ConnectError("", Code.DeadlineExceeded))],
  ["answers in time", 200, (res) => res.json({})],
])("Express answers for a route that %s with %d", async (how, status, route) => {
  const { createApp } = await importBlock("docs/http.md", "express-app.js");
  const entered = deferred();
  const url = await listen(
    http.createServer(createApp((_, res) => entered.resolve() ?? route(res))),
  );
  const send = async () => (await once(http.get(url), "response"))[0].resume().statusCode;
  expect(await (/late|in time/.test(how) ? send() : expiring(send, entered))).toBe(status);
});
