import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { abortable, all, background, withTimeout } from "connectrpc-context";
import { seededRandom } from "../../bench/support/random.js";
import { startWorker } from "../../bench/support/worker.js";
import { createCaller, IDEMPOTENT, plan } from "./caller.js";
import { HOPS } from "./runs.js";
import { faults, leftovers } from "./watch.js";

const BATCHES = 10;
const WIDTH = 48;
const PATIENCE_MS = 20_000;
/** A connection is cut, or a server restarts, once in this many calls, and once in each batch. */
const CALLS_PER_UPSET = 2000;
/** What compiled code and caches may still add after the first half of the run. */
const HEAP_SLACK = 2 ** 21;
const EXPECTED = [
  "OK",
  "Canceled",
  "DeadlineExceeded",
  "Idle",
  "Internal",
  "NotFound",
  "Unavailable",
];

export async function mixedCalls(total, seed) {
  const random = seededRandom(seed);
  const below = (n) => Math.floor(random() * n);
  const folder = mkdtempSync(join(tmpdir(), "connectrpc-context-soak-"));
  const runsFile = join(folder, "runs");
  writeFileSync(runsFile, "");
  const hops = [];
  const [codes, upsets, repeats] = [{}, {}, {}];
  const tally = (counts, name) => {
    counts[name] = (counts[name] ?? 0) + 1;
  };

  async function startHop(index) {
    const port = hops[index] && Number(new URL(hops[index].url).port);
    const config = { index, port, runsFile, baseUrl: hops[index + 1]?.url };
    hops[index] = await startWorker(new URL("hop.ts", import.meta.url), config);
  }

  // One at a time, since a worker takes one command at a time.
  let upsetting = Promise.resolve();
  const upset = (how, index) => () => {
    upsetting = upsetting.then(async () => {
      tally(upsets, how);
      // Now, since a killed process tells nothing, and a long batch would tell late.
      assert.deepEqual([...faults, ...(await hops[index].ask("faults"))].slice(0, 5), []);
      if (how !== "kill") {
        using patience = withTimeout(background(), PATIENCE_MS);
        const stuck = () => assert.fail(`the ${how} of hop ${index} did not finish`);
        return await abortable(patience, hops[index].ask(how)).catch(stuck);
      }
      await hops[index].kill();
      await startHop(index);
    });
    return upsetting;
  };

  /** Waits until no process has anything left, and gives their heaps. */
  async function settle(caller) {
    caller.disconnect();
    const patience = withTimeout(background(), PATIENCE_MS);
    for (;;) {
      const reports = await Promise.all([leftovers(), ...hops.map((hop) => hop.ask("report"))]);
      assert.deepEqual(reports.flatMap((report) => report.faults).slice(0, 5), []);
      const left = [{ unsettled: caller.unsettled.size }, ...reports.map((report) => report.left)];
      if (left.flatMap(Object.values).every((count) => count === 0)) {
        return reports.map(({ heap }) => heap);
      }
      assert.ok(!patience.err, `left behind: ${JSON.stringify(left)}`);
      await setTimeout(100);
    }
  }

  function checkRuns(orders) {
    const runs = readFileSync(runsFile);
    for (const order of orders) {
      if (!runs.subarray(order.id * HOPS, (+order.id + 1) * HOPS).some((n) => n > 1)) continue;
      assert.ok(IDEMPOTENT.includes(order.kind), `a handler ran twice: ${JSON.stringify(order)}`);
      tally(repeats, order.kind);
    }
  }

  async function runBatch(caller, batch, size) {
    const orders = Array.from({ length: size }, (_, i) => plan(batch * size + i + 1, random));
    const tasks = orders.map((order) => async () => tally(codes, await caller.send(order)));
    for (let i = 0; i < size / CALLS_PER_UPSET; i++) {
      tasks.splice(below(size), 0, upset((batch + i) % 2 ? "cut" : "restart", below(HOPS)));
    }
    // Early, so that the heaps of the second half are those of the same processes.
    if (batch < HOPS) tasks.splice(below(size), 0, upset("kill", batch));
    await all(background(), tasks, { limit: WIDTH });
    checkRuns(orders);
  }

  const heaps = [];
  try {
    for (let index = HOPS - 1; index >= 0; index--) await startHop(index);
    const caller = createCaller(hops[0].url);
    const size = Math.ceil(total / BATCHES);
    for (let batch = 0; batch < BATCHES; batch++) {
      await runBatch(caller, batch, size);
      heaps.push(await settle(caller));
      const megabytes = heaps.at(-1).map((heap) => (heap / 1e6).toFixed(1));
      console.log(`${(batch + 1) * size} calls; heaps in MB: ${megabytes.join(" ")}`);
    }
  } finally {
    console.log({ codes, upsets, repeats });
    await Promise.all(hops.map((hop) => hop.kill()));
    rmSync(folder, { recursive: true });
  }
  for (const code of EXPECTED) assert.ok(codes[code] > 0, `no call ended with ${code}`);
  for (const kind of IDEMPOTENT) assert.ok(repeats[kind] > 0, `no ${kind} was sent again`);
  heaps.at(-1).forEach((heap, i) => {
    const growth = heap - heaps[BATCHES / 2][i];
    assert.ok(growth < HEAP_SLACK, `the heap of process ${i} grew by ${growth} bytes`);
  });
}
