// Usage: npm run bench:overload [-- names of shapes]
import { writeFileSync } from "node:fs";
import { median, printMachine, printTable } from "../support/report.js";
import { startWorker, type Worker } from "../support/worker.js";
import { chart, type Row } from "./chart.js";
import { type Outcome, offer, saturate, warmUp } from "./load.js";
import type { Variant } from "./service.js";
import { SHAPES, type Shape } from "./shapes.js";

const RUNS = Number(process.env.RUNS ?? 3);
const WARM_CALLS = Number(process.env.WARM_CALLS ?? 4000);
const [WARM_MS, SETTLE_MS, WINDOW_MS, AFTER_MS] = [1000, 3000, 5000, 1500];

interface Result {
  percent: number;
  refused: number;
  /** When the last refused request was sent, from the moment that the load fell to half. */
  recoveryMs: number;
}

async function withServices<T>(
  { work, hopsBefore = 0 }: Shape,
  variant: Variant,
  use: (url: string) => Promise<T>,
): Promise<T> {
  const workers: Worker[] = [];
  try {
    while (workers.length <= hopsBefore) {
      const config = { variant, work, next: workers[0]?.url };
      workers.unshift(await startWorker(new URL("service.ts", import.meta.url), config));
    }
    const url = workers[0]?.url ?? "";
    await warmUp(url, WARM_CALLS);
    return await use(url);
  } finally {
    await Promise.all(workers.map((worker) => worker.kill()));
  }
}

/** The requests a second that Connect alone answers at best, with callers that wait their turn. */
async function capacityOf(shape: Shape): Promise<number> {
  const { work, calls = 1 } = shape;
  if (work.kind === "unlimited") return work.perSecond;
  const width = work.kind === "pool" ? 2 * work.slots : 8;
  return (await withServices(shape, "alone", (url) => saturate(url, width, WINDOW_MS))) / calls;
}

async function measure(
  shape: Shape,
  variant: Variant,
  capacity: number,
  seed: number,
): Promise<Result> {
  const { load } = shape;
  const from = WARM_MS + Math.max(SETTLE_MS, 4 * shape.timeoutMs);
  const to = from + WINDOW_MS;
  const phases = [
    { perSecond: capacity / 2, ms: WARM_MS },
    { perSecond: load * capacity, ms: to - WARM_MS },
    ...(variant === "admission" ? [{ perSecond: capacity / 2, ms: AFTER_MS }] : []),
  ];
  const all = await withServices(shape, variant, (url) => offer(url, shape, phases, seed));
  const sent = all.filter(({ sentAt }) => sentAt >= from && sentAt < to);
  const shareOf = (some: Outcome[]): number =>
    some.filter(({ inTime }) => inTime).length / some.length;
  const answers = all.filter(({ inTime, endedAt }) => inTime && endedAt >= from && endedAt < to);
  let share = answers.length / ((capacity * WINDOW_MS) / 1000);
  if (shape.criticalShare) share = shareOf(sent.filter(({ critical }) => critical));
  if (load <= 1) share = shareOf(sent);
  const refused = all.filter((request) => request.refused);
  const recoveryMs = Math.max(0, (refused.at(-1)?.sentAt ?? 0) - to);
  return { percent: 100 * share, refused: refused.length, recoveryMs };
}

function summary(results: Result[] | undefined): string {
  if (!results) return "";
  const percents = results.map(({ percent }) => percent);
  const [middle, low, high] = [median(percents), Math.min(...percents), Math.max(...percents)];
  return `${Math.round(middle)}% (${Math.round(low)}–${Math.round(high)})`;
}

printMachine();
const names = process.argv.slice(2);
const table = [];
const rows: Row[] = [];
for (const name of names.length > 0 ? names : Object.keys(SHAPES)) {
  const shape = SHAPES[name];
  if (!shape) throw new Error(`the shapes are ${Object.keys(SHAPES).join(", ")}`);
  const capacity = await capacityOf(shape);
  const results: Partial<Record<Variant, Result[]>> = { alone: [], admission: [] };
  if (shape.work.kind === "cpu") results.shedding = [];
  for (let seed = 1; seed <= RUNS; seed++) {
    for (const [variant, runs] of Object.entries(results)) {
      runs.push(await measure(shape, variant as Variant, capacity, seed));
    }
  }
  const { alone, shedding, admission = [] } = results;
  const refusals =
    shape.load > 1
      ? `until ${Math.round(Math.max(...admission.map(({ recoveryMs }) => recoveryMs)))} ms after`
      : admission.reduce((sum, { refused }) => sum + refused, 0);
  const cells = [
    shape.title,
    `${Math.round(capacity)}/s`,
    ...[alone, shedding, admission].map(summary),
    refusals,
  ];
  console.error(cells.join(" | "));
  table.push(cells);
  const middle = (runs?: Result[]): number | undefined =>
    runs && median(runs.map(({ percent }) => percent));
  if (shape.load > 1) {
    rows.push({
      title: shape.title,
      alone: middle(alone),
      shedding: middle(shedding),
      admission: middle(admission),
    });
  }
}
const head = [
  "Shape",
  "Capacity",
  "Connect alone",
  "Event-loop shedding",
  "Admission",
  "Its refusals",
];
printTable(`Requests answered in time: the median of ${RUNS} runs, and their range`, head, table);
if (names.length === 0) writeFileSync("docs/overload.svg", chart(rows));
