// Usage: npm run bench:admission [-- services [first seed]]

import { median, printTable } from "../../bench/support/report.js";
import { judgeMixed } from "./mixed-services.js";
import { judge } from "./services.js";

const [count = 800, first = 200_000] = process.argv.slice(2).map(Number);
const harm: { holds: boolean; lost: number }[] = [];
const help: { holds: boolean; goodput: number; latency: number }[] = [];
const alike: { holds: boolean }[] = [];

function showFailure(result: unknown): void {
  const short = (_: string, value: unknown): unknown =>
    typeof value === "number" ? Number(value.toFixed(1)) : value;
  console.error(JSON.stringify(result, short).replaceAll('"', ""));
}

for (let seed = first; seed < first + count; seed++) {
  const mixed: { harm?: (typeof harm)[0]; help?: (typeof help)[0] } = await judgeMixed(seed);
  if (mixed.harm) harm.push(mixed.harm);
  if (mixed.help) help.push(mixed.help);
  if (mixed.harm?.holds === false || mixed.help?.holds === false) showFailure(mixed);
  const result = await judge(seed);
  alike.push(result);
  if (!result.holds) showFailure(result);
}

const held = (results: { holds: boolean }[]): string =>
  `${results.filter(({ holds }) => holds).length} of ${results.length}`;
const spread = (numbers: number[], worst: typeof Math.min): string =>
  `${median(numbers).toFixed(1)} (${worst(...numbers).toFixed(1)})`;
const lost = spread(
  harm.map(({ lost }) => lost),
  Math.max,
);
const goodput = spread(
  help.map(({ goodput }) => goodput),
  Math.min,
);
const latency = spread(
  help.map(({ latency }) => latency),
  Math.max,
);

printTable(
  "The services that a promise applies to, with the median service and the worst",
  ["Promise", "Hold", "Figures"],
  [
    ["No harm", held(harm), `${lost} points lost`],
    ["No more than 5 points lost", held(harm.map(({ lost }) => ({ holds: lost <= 5 }))), ""],
    ["Help", held(help), `${goodput}% goodput, at ${latency} usual times`],
    ["Either, where all calls are alike", held(alike), ""],
  ],
);
