// Usage: npm run bench:overload [-- mean service time in ms]
import { writeFileSync } from "node:fs";
import { printMachine, printTable, printTarget } from "../support/report.js";
import { startWorker, type Worker } from "../support/worker.js";
import { chart, type Panel } from "./chart.js";
import { offer } from "./load.js";
import type { ServiceConfig } from "./service.js";

// Two cores must be able to carry ten times the capacity: hence slow calls, and in the chain,
// where each call costs three processes their time, half the slots.
const serviceMs = Number(process.argv[2] ?? 160);
const timeoutMs = serviceMs * 7.5;
const [SETTLE_MS, WINDOW_MS, AFTER_MS] = [2 * timeoutMs, 50 * serviceMs, 2500];
const LOADS = [0.5, 1, 2, 4, 10];
const SCENARIOS = [
  { title: "fixed service time", varying: false, hops: 1, slots: 8, target: 90 },
  { title: "varying service time", varying: true, hops: 1, slots: 8, target: 80 },
  { title: "last of three services", varying: false, hops: 3, slots: 4, target: 90 },
];

interface Result {
  offered: number;
  percent: number;
  refused: number;
  /** When the last refused call was sent, from the moment that the load fell to half. */
  recoveryMs: number;
}

async function measure(config: ServiceConfig, hops: number): Promise<Result[]> {
  const workers: Worker[] = [];
  while (workers.length < hops) {
    workers.unshift(
      await startWorker(new URL("service.ts", import.meta.url), {
        ...config,
        next: workers[0]?.url,
      }),
    );
  }
  const results = [];
  const capacity = (config.slots * 1000) / serviceMs;
  const end = SETTLE_MS + WINDOW_MS;
  const inWindow = (at: number): boolean => at >= SETTLE_MS && at < end;
  const perCapacity = (count: number): number => count / ((capacity * WINDOW_MS) / 1000);
  for (const load of LOADS) {
    const phases = [{ perSecond: load * capacity, ms: end }];
    if (config.library && load > 1) phases.push({ perSecond: capacity / 2, ms: AFTER_MS });
    const calls = await offer(workers[0]?.url ?? "", timeoutMs, phases);
    const refused = calls.filter((call) => call.refused);
    results.push({
      offered: perCapacity(calls.filter((call) => inWindow(call.sentAt)).length),
      percent: Math.round(
        100 * perCapacity(calls.filter((call) => call.inTime && inWindow(call.endedAt)).length),
      ),
      refused: refused.length,
      recoveryMs: Math.round(Math.max(0, (refused.at(-1)?.sentAt ?? 0) - end)),
    });
  }
  await Promise.all(workers.map((worker) => worker.kill()));
  return results;
}

printMachine();
console.log(`calls of ${serviceMs} ms, with deadlines of ${timeoutMs} ms`);
const panels: Panel[] = [];
for (const { title, varying, hops, slots, target } of SCENARIOS) {
  const alone = await measure({ library: false, slots, serviceMs, varying }, hops);
  const library = await measure({ library: true, slots, serviceMs, varying }, hops);
  const overloaded = library.slice(LOADS.indexOf(2));
  printTable(
    `${title}, ${slots} slots`,
    ["load", ...LOADS.map((load) => `${load}×`)],
    [
      ["Connect alone: offered", ...alone.map(({ offered }) => `${offered.toFixed(2)}×`)],
      ["Connect alone: in time", ...alone.map(({ percent }) => `${percent}%`)],
      ["admission: offered", ...library.map(({ offered }) => `${offered.toFixed(2)}×`)],
      ["admission: in time", ...library.map(({ percent }) => `${percent}%`)],
      ["admission: refused", ...library.map(({ refused }) => refused)],
    ],
  );
  const recoveryMs = Math.max(...overloaded.map((result) => result.recoveryMs));
  printTarget(
    `at least ${target}% in time at 2 times and more`,
    overloaded.every(({ percent }) => percent >= target),
  );
  printTarget("nothing refused at half load", library[0]?.refused === 0);
  printTarget(
    `nothing refused a second after the overload: the last at ${recoveryMs} ms`,
    recoveryMs <= 1000,
  );
  const percents = (results: Result[]): number[] => results.map(({ percent }) => percent);
  panels.push({ title, library: percents(library), alone: percents(alone) });
}
if (process.argv[2] === undefined) writeFileSync("docs/overload.svg", chart(LOADS, panels));
