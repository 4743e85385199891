import { randomUUID } from "node:crypto";
import { ConnectError, createClient, type Interceptor } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import {
  background,
  type CancelContext,
  createClientInterceptor,
  getDeadlineTrail,
  run,
  sleep,
  withTimeout,
} from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { GatewayService } from "../../gen/shop/v1/shop_pb.js";
import { launch, launchReplica } from "./launch.js";
import { openLedger, readLedger } from "./ledger.js";
import { hopTable, trailTable, waterfall } from "./report.js";
import { DEADLINE_MS, LONG_GRACE_MS, RESERVE_MS } from "./times.js";
import { type SpanData, startTracing } from "./tracing.js";
import { watchLedger } from "./watcher.js";

const key = randomUUID();
process.env.SHOP_KEY = key;
const tracing = startTracing("caller");
openLedger();
let inventory = await launchReplica("inventory");
const orders = await launch("orders", inventory);
const gateway = await launch("gateway", orders);
console.log(
  `gateway ${gateway.url} (Connect) → orders ${orders.url} (gRPC) → inventory ${inventory.url} (gRPC)`,
);

const signIn: Interceptor = (next) => (req) => {
  req.header.set("x-shop-key", key);
  return next(req);
};
const interceptors = [
  createClientInterceptor({ telemetry: openTelemetry(), reserveMs: RESERVE_MS }),
  signIn,
];
const shop = createClient(
  GatewayService,
  createConnectTransport({ baseUrl: gateway.url, httpVersion: "1.1", interceptors }),
);

async function checkout(item: string): Promise<string> {
  const { shelf, suggestion } = await shop.checkout({ item });
  return `${item} reserved on shelf ${shelf}, with ${suggestion} suggested`;
}

async function takeSpans(): Promise<SpanData[]> {
  const spans = [];
  // From the outside in: a hop's spans can end only after those of its caller have begun to.
  for (const source of [tracing, gateway, orders, inventory])
    spans.push(...(await source.takeSpans()));
  return spans;
}

async function scenario(
  title: string,
  timeoutMs: number,
  act: (ctx: CancelContext) => Promise<unknown>,
): Promise<void> {
  using ctx = withTimeout(background(), timeoutMs);
  const outcome = await run(ctx, () => act(ctx)).catch(ConnectError.from);
  const spans = await takeSpans();
  const answer = outcome instanceof ConnectError ? outcome.message : outcome;
  console.log(`\n${title}\n\n  answer: ${answer}\n\n${hopTable(spans)}\n\n${waterfall(spans)}`);
  const trail = getDeadlineTrail(outcome);
  if (trail.length > 0)
    console.log(`\n  The deadline trail, from the error alone:\n${trailTable(trail)}`);
}

/** Reserving is not idempotent, so nothing retries it. Only refused calls are sent again. */
async function replaceInventory(): Promise<void> {
  console.log(
    "\n5. The inventory service is replaced by a new process, under steady calls and a watch\n",
  );
  using watching = withTimeout(background(), 2 * LONG_GRACE_MS);
  const watcher = watchLedger(watching, inventory.url);
  async function caughtUp(): Promise<void> {
    while (watcher.items.length < readLedger().length) await sleep(watching, 5);
  }
  await caughtUp();
  const failed: unknown[] = [];
  let [sent, last] = [0, Infinity];
  const callers = Array.from({ length: 4 }, async () => {
    while (sent < last) await checkout(`crate ${sent++}`).catch((error) => failed.push(error));
  });
  const old = inventory;
  inventory = await launchReplica("inventory");
  const stoppingAt = performance.now();
  await old.stop();
  const stopMs = Math.round(performance.now() - stoppingAt);
  last = sent + 20;
  await Promise.all(callers);
  await caughtUp();

  const made = readLedger().filter(({ item }) => item.startsWith("crate"));
  const twice = made.length - new Set(made.map(({ item }) => item)).size;
  const byOld = made.filter(({ pid }) => pid === made[0]?.pid).length;
  console.log(`  ${sent} calls: ${failed.length} failed, ${twice} ran twice`);
  for (const reason of new Set(failed.map(String))) console.log(`    ${reason}`);
  console.log(`  the old process served ${byOld}, and the new one ${made.length - byOld}`);
  console.log(`  it stopped after ${stopMs} ms of its grace period of ${LONG_GRACE_MS} ms`);
  const ledger = readLedger();
  const wrong = watcher.items.filter((item, i) => item !== ledger[i]?.item).length;
  console.log(
    `  the watch connected ${watcher.connections} times, and saw ${watcher.items.length} of ${ledger.length} reservations, ${wrong} out of place`,
  );
}

async function tour(): Promise<void> {
  // Opens the connections, so that the times below are those of a warm system.
  await checkout("lamp");
  await takeSpans();

  await scenario("1. A call that succeeds", DEADLINE_MS, () => checkout("lamp"));
  await scenario("2. A deadline that runs out at the last hop", DEADLINE_MS, () =>
    checkout("piano"),
  );
  await scenario("3. A caller that cancels a stream midway", 5 * DEADLINE_MS, async (ctx) => {
    for await (const { progress } of shop.track({ item: "lamp" })) {
      if (progress.endsWith("stop 3")) ctx.cancel();
    }
  });
  await scenario("4. An optional step that gets 50 ms, times out and falls back", DEADLINE_MS, () =>
    checkout("sofa"),
  );

  await replaceInventory();

  console.log("\nSIGTERM to the gateway, with a call and an endless stream under way\n");
  let stopping: Promise<unknown> | undefined;
  let call: Promise<void> | undefined;
  try {
    for await (const { progress } of shop.track({ item: "lamp" })) {
      if (!progress.endsWith("stop 1")) continue;
      const reserved = readLedger().length;
      call = checkout("sofa").then((answer) => console.log(`  the call finished: ${answer}`));
      using arriving = withTimeout(background(), DEADLINE_MS);
      while (readLedger().length === reserved) await sleep(arriving, 5);
      stopping = gateway.stop();
    }
  } catch (error) {
    console.log(`  the stream ended after the grace period: ${ConnectError.from(error).message}`);
  }
  await Promise.all([call, stopping]);
}

async function serveUntilStopped(): Promise<void> {
  console.log(`
curl -i -H 'content-type: application/json' -H 'connect-timeout-ms: 1000' -d '{"item":"lamp"}' ${gateway.url}/shop.v1.GatewayService/Checkout

Try "piano" and "sofa" too. Stop with Ctrl-C.`);
  await new Promise((resolve) => process.on("SIGINT", resolve).on("SIGTERM", resolve));
}

try {
  await (process.argv.includes("--serve") ? serveUntilStopped() : tour());
} finally {
  for (const service of [gateway, orders, inventory, tracing]) await service.stop();
}
console.log("\nAll three services have stopped.");
