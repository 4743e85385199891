// Usage: npm run bench:admission [-- services [first seed]]

import { median, printTable } from "../../bench/support/report.js";
import { judge } from "./services.js";

const [count = 800, first = 200_000] = process.argv.slice(2).map(Number);
const byKind = new Map<string, Awaited<ReturnType<typeof judge>>[]>();
for (let seed = first; seed < first + count; seed++) {
  const result = await judge(seed);
  const { service, alone, admitted, holds } = result;
  byKind.set(service.kind, [...(byKind.get(service.kind) ?? []), result]);
  const short = (_: string, value: unknown): unknown =>
    typeof value === "number" ? Number(value.toFixed(1)) : value;
  if (!holds)
    console.error(JSON.stringify({ service, alone, admitted }, short).replaceAll('"', ""));
}

const rows = [...byKind].map(([kind, results]) => {
  const spread = (
    of: (result: (typeof results)[number]) => number,
    worst: typeof Math.min,
  ): string => `${median(results.map(of)).toFixed(1)} (${worst(...results.map(of)).toFixed(1)})`;
  const figures = results[0]?.overloaded
    ? [
        spread(({ admitted }) => admitted.goodput, Math.min),
        spread(({ admitted }) => admitted.latency, Math.max),
        "",
      ]
    : ["", "", spread(({ alone, admitted }) => alone.answered - admitted.answered, Math.max)];
  return [kind, `${results.filter(({ holds }) => holds).length} of ${results.length}`, ...figures];
});
const held = [...byKind.values()].flat().filter(({ holds }) => holds).length;
const head = ["Service", "Hold", "Goodput, %", "Latency, in usual times", "Points lost"];
printTable(`${held} of ${count} services hold. The median service, and the worst`, head, rows);
