import { median, printTable, printTarget, quantile } from "../support/report.js";
import type { Variant } from "./hop.js";
import { type Method, STREAM_MESSAGES, startHop } from "./rig.js";

const ROUNDS = Number(process.env.ROUNDS ?? 7);
const TURNS = 10;
const isNode24 = Number.parseInt(process.versions.node, 10) >= 24;

interface Work {
  method: Method;
  warmUp: number;
  perTurn: number;
  width: number;
  /** What one call counts as. */
  units: number;
}

/** Each round has a fresh process for each variant. They take short turns, so drift hits all. */
async function measure(
  title: string,
  variants: Variant[],
  work: Work,
): Promise<(a: Variant, b?: Variant) => number> {
  const { method, warmUp, perTurn, width, units } = work;
  const costs = new Map<Variant, number[]>(variants.map((variant) => [variant, []]));
  for (let round = 0; round < ROUNDS; round++) {
    const hops = await Promise.all(
      variants.map(async (variant) => ({
        variant,
        hop: await startHop(variant),
        turns: [] as number[],
      })),
    );
    await Promise.all(hops.map(({ hop }) => hop.load(method, warmUp, width)));
    for (let turn = 0; turn < TURNS; turn++) {
      for (const { hop, turns } of turn % 2 ? hops.toReversed() : hops)
        turns.push(await hop.load(method, perTurn, width));
    }
    for (const { variant, hop, turns } of hops) {
      costs.get(variant)?.push(turns.reduce((a, b) => a + b) / (TURNS * perTurn * units));
      await hop.stop();
    }
  }
  const ratios = (a: Variant, b: Variant = "bare"): number[] =>
    (costs.get(a) ?? []).map((cost, round) => cost / (costs.get(b)?.[round] ?? Number.NaN));
  printTable(
    `${title} (${ROUNDS} processes each)`,
    ["variant", "median µs", "times bare", "middle half"],
    variants.map((variant) => [
      variant,
      median(costs.get(variant) ?? []).toFixed(1),
      median(ratios(variant)).toFixed(2),
      [0.25, 0.75].map((q) => quantile(ratios(variant), q).toFixed(2)).join(" to "),
    ]),
  );
  console.log();
  return (a, b) => median(ratios(a, b));
}

export async function calls(): Promise<void> {
  const variants: Variant[] = [
    "bare",
    "bare again",
    "by hand",
    "ambient: false",
    "defaults",
    "spans by hand",
    "openTelemetry()",
  ];
  const work: Work = { method: "Unary", warmUp: 4000, perTurn: 250, width: 16, units: 1 };
  const ratio = await measure("CPU for each call", variants, work);
  const atMost = (limit: number, a: Variant, b: Variant): void =>
    printTarget(
      `${a} at most ${limit} times ${b}: ${ratio(a, b).toFixed(2)}`,
      ratio(a, b) <= limit,
    );
  atMost(1.05, "ambient: false", "bare");
  atMost(1, "defaults", "by hand");
  if (isNode24) atMost(1.05, "defaults", "bare");
  atMost(1, "openTelemetry()", "spans by hand");
}

export async function messages(): Promise<void> {
  const work: Work = {
    method: "ServerStream",
    warmUp: 30,
    perTurn: 4,
    width: 2,
    units: STREAM_MESSAGES,
  };
  const ratio = await measure(
    "CPU for each stream message",
    ["bare", "bare again", "by hand", "defaults"],
    work,
  );
  if (isNode24) printTarget("a message at most 1.10 times bare", ratio("defaults") <= 1.1);
}
