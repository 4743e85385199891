import { median, printTable, quantile } from "../support/report.js";

const ROUNDS = Number(process.env.ROUNDS ?? 7);

/** A fresh process that runs one variant. */
export interface Runner {
  /** Makes `count` calls, and gives the CPU time that they took in microseconds. */
  load(count: number): Promise<number>;
  stop(): Promise<unknown>;
}

export interface Contest<Variant> {
  title: string;
  /** The first is the baseline. */
  variants: [Variant, ...Variant[]];
  /** Further ratios to print. */
  pairs?: [Variant, Variant][];
  start(variant: Variant): Promise<Runner>;
  warmUp: number;
  turns: number;
  perTurn: number;
  /** What one call counts as. Default 1. */
  units?: number;
}

/**
 * Each round has a fresh process for each variant. They take turns of some 30 ms in a random order.
 * A machine's speed drifts from one second to the next, and so hits them all alike.
 */
export async function compare<Variant extends string>(contest: Contest<Variant>): Promise<void> {
  const { title, variants, pairs = [], start, warmUp, turns, perTurn, units = 1 } = contest;
  const rounds: Record<string, number>[] = [];
  while (rounds.length < ROUNDS) {
    const entries = await Promise.all(
      variants.map(async (variant) => ({ variant, runner: await start(variant), micros: 0 })),
    );
    await Promise.all(entries.map(({ runner }) => runner.load(warmUp)));
    for (let turn = 0; turn < turns; turn++) {
      for (const entry of shuffled(entries)) {
        entry.micros += await entry.runner.load(perTurn);
      }
    }
    await Promise.all(entries.map(({ runner }) => runner.stop()));
    const calls = turns * perTurn * units;
    rounds.push(Object.fromEntries(entries.map((one) => [one.variant, one.micros / calls])));
  }
  const row = (variant: Variant, baseline: Variant): string[] => {
    const costs = rounds.map((round) => round[variant] as number);
    const ratios = rounds.map((round) => (round[variant] as number) / (round[baseline] as number));
    const middle = [0.25, 0.75].map((q) => quantile(ratios, q).toFixed(2)).join(" to ");
    return [variant, median(costs).toFixed(1), baseline, median(ratios).toFixed(2), middle];
  };
  printTable(
    `${title} (${ROUNDS} processes each)`,
    ["variant", "median µs", "baseline", "ratio", "middle half"],
    [...variants.map((one) => row(one, variants[0])), ...pairs.map((pair) => row(...pair))],
  );
}

function shuffled<T>(items: T[]): T[] {
  const left = [...items];
  return items.flatMap(() => left.splice(Math.floor(Math.random() * left.length), 1));
}
