// Usage: npm run bench:overload [-- names of shapes]
import { writeFileSync } from "node:fs";
import { median, printMachine, printTable } from "../support/report.js";
import { startWorker, type Worker } from "../support/worker.js";
import { chart, type Row } from "./chart.js";
import { type Outcome, offer, saturate, warmUp } from "./load.js";
import { startPeer } from "./peer.js";
import type { Variant } from "./service.js";
import { SHAPES, type Shape } from "./shapes.js";

const RUNS = Number(process.env.RUNS ?? 3);
const WARM_CALLS = Number(process.env.WARM_CALLS ?? 4000);
const [CALM_MS, WINDOW_MS, AFTER_MS, CAPACITY_MS] = [2000, 15_000, 1500, 3000];

type Contender = Variant | "peer";

interface Result {
  percent: number;
  /** The median latency of the answers. */
  ms: number;
  refused: number;
  /** When the last refused request was sent, from the moment that the load fell to half. */
  recoveryMs: number;
}

async function withServices<T>(
  { work, hopsBefore = 0, cold }: Shape,
  variant: Contender,
  use: (url: string) => Promise<T>,
): Promise<T> {
  const workers: Omit<Worker, "ask">[] = [];
  try {
    if (variant === "peer")
      workers.push(await startPeer("slots" in work ? work.slots : 0, work.ms));
    while (workers.length <= hopsBefore) {
      const config = { variant, work, next: workers[0]?.url };
      workers.unshift(await startWorker(new URL("service.ts", import.meta.url), config));
    }
    const url = workers[0]?.url ?? "";
    if (!cold && variant !== "peer") await warmUp(url, WARM_CALLS);
    return await use(url);
  } finally {
    await Promise.all(workers.map((worker) => worker.kill()));
  }
}

/** The requests a second that Connect alone answers at best, with callers that wait their turn. */
async function capacityOf(shape: Shape): Promise<number> {
  const { work, calls = 1 } = shape;
  if (shape.perSecond !== undefined) return shape.perSecond;
  if (work.kind === "unlimited") return work.perSecond;
  const width = work.kind === "pool" ? 2 * work.slots : 8;
  return (
    (await withServices({ ...shape, cold: false }, "alone", (url) =>
      saturate(url, width, CAPACITY_MS),
    )) / calls
  );
}

async function measure(
  shape: Shape,
  variant: Contender,
  capacity: number,
  seed: number,
): Promise<Result> {
  const { load, calmMs = CALM_MS, windowMs = WINDOW_MS } = shape;
  const from = shape.cold ? 0 : calmMs;
  const to = from + windowMs;
  const calm = shape.perSecond ?? capacity / 2;
  const phases = [
    { perSecond: calm, ms: from },
    { perSecond: load * capacity, ms: windowMs },
    ...(variant === "admission" ? [{ perSecond: calm, ms: AFTER_MS }] : []),
  ];
  const outcomes = await withServices(shape, variant, (url) => offer(url, shape, phases, seed));
  const all = outcomes.filter(({ beside }) => beside === (shape.judgesBeside ?? false));
  const sent = all.filter(({ sentAt }) => sentAt >= from && sentAt < to);
  const shareOf = (some: Outcome[]): number =>
    some.filter(({ inTime }) => inTime).length / some.length;
  const answers = all.filter(({ inTime, endedAt }) => inTime && endedAt >= from && endedAt < to);
  let share = answers.length / ((capacity * windowMs) / 1000);
  if (shape.criticalShare) share = shareOf(sent.filter(({ critical }) => critical));
  if (load <= 1 || shape.judgesBeside) share = shareOf(sent);
  const refused = all.filter((request) => request.refused);
  const recoveryMs = Math.max(0, (refused.at(-1)?.sentAt ?? 0) - to);
  const ms = median(answers.map(({ sentAt, endedAt }) => endedAt - sentAt));
  return { percent: 100 * share, ms, refused: refused.length, recoveryMs };
}

function summary(results: Result[] | undefined): string {
  if (!results) return "";
  const percents = results.map(({ percent }) => percent);
  const [middle, low, high] = [median(percents), Math.min(...percents), Math.max(...percents)];
  const range =
    Math.round(low) < Math.round(high) ? ` (${Math.round(low)}–${Math.round(high)})` : "";
  return `${Math.round(middle)}%${range}, ${Math.round(median(results.map(({ ms }) => ms)))} ms`;
}

printMachine();
const names = process.argv.slice(2);
const table = [];
const rows: Row[] = [];
for (const name of names.length > 0 ? names : Object.keys(SHAPES)) {
  const shape = SHAPES[name];
  if (!shape) throw new Error(`the shapes are ${Object.keys(SHAPES).join(", ")}`);
  const capacity = await capacityOf(shape);
  const results: Partial<Record<Contender, Result[]>> = { alone: [], admission: [] };
  if (shape.work.kind === "cpu") results.shedding = [];
  if (shape.peer) results.peer = [];
  for (let seed = 1; seed <= RUNS; seed++) {
    for (const [variant, runs] of Object.entries(results)) {
      runs.push(await measure(shape, variant as Contender, capacity, seed));
    }
  }
  const { alone, shedding, peer, admission = [] } = results;
  const refusals =
    shape.load > 1
      ? `until ${Math.round(Math.max(...admission.map(({ recoveryMs }) => recoveryMs)))} ms after`
      : admission.reduce((sum, { refused }) => sum + refused, 0);
  const cells = [
    shape.title,
    `${Math.round(capacity)}/s`,
    ...[alone, shedding ?? peer, admission].map(summary),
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
      shedding: middle(shedding ?? peer),
      admission: middle(admission),
    });
  }
}
const head = [
  "Shape",
  "Capacity",
  "Connect alone",
  "failsafe-go, or on the CPU event-loop shedding",
  "Admission",
  "Its refusals",
];
printTable(
  `Requests answered in time, and their latency: the median of ${RUNS} runs, and their range`,
  head,
  table,
);
if (names.length === 0) writeFileSync("docs/overload.svg", chart(rows));
