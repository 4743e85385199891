import { spawnSync } from "node:child_process";
import { background, withCancel, withTimeout } from "connectrpc-context";
import { median, printTable, printTarget } from "../support/report.js";

const RUNS = 50_000;

function linkedController(parent: AbortSignal): void {
  const controller = new AbortController();
  const abort = (): void => controller.abort(parent.reason);
  parent.addEventListener("abort", abort);
  const timer = setTimeout(abort, 1000);
  clearTimeout(timer);
  parent.removeEventListener("abort", abort);
  controller.abort();
}

function goFigure(): string {
  const go = spawnSync("go", ["run", "bench/cost/with-timeout.go"], { encoding: "utf8" });
  return go.status === 0 ? go.stdout.trim() : "not measured: Go is not installed";
}

export async function tree(): Promise<void> {
  using parent = withCancel(background());
  const { signal } = new AbortController();
  const cases: [string, () => void, number[]][] = [
    ["withTimeout, cancel", () => withTimeout(parent, 1000).cancel(), []],
    ["linked AbortController with a timer", () => linkedController(signal), []],
    [
      "withTimeout, signal, cancel",
      () => {
        using ctx = withTimeout(parent, 1000);
        ctx.signal.throwIfAborted();
      },
      [],
    ],
  ];
  for (let round = 0; round < 9; round++) {
    for (const [, fn, times] of cases) {
      const start = performance.now();
      for (let i = 0; i < RUNS; i++) fn();
      times.push(((performance.now() - start) * 1e6) / RUNS);
      await new Promise(setImmediate);
    }
  }
  const rows = cases.map(([name, , times]) => [name, Math.round(median(times))]);
  printTable(
    "A child of a parent that can be cancelled",
    ["work", "ns"],
    [...rows, ["Go: WithTimeout, cancel", goFigure()]],
  );
  const speedUp = Number(rows[1]?.[1]) / Number(rows[0]?.[1]);
  printTarget(`at least 5 times faster than the controller: ${speedUp.toFixed(1)}`, speedUp >= 5);
}
