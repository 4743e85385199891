import { spawnSync } from "node:child_process";
import { background, withCancel, withTimeout } from "connectrpc-context";
import { median, printTable } from "../support/report.js";

const RUNS = 50_000;

/** Without a reason, `abort` would build an exception each time. */
const REASON = new Error("cancelled");

function linkedController(parent: AbortSignal): void {
  const controller = new AbortController();
  const abort = (): void => controller.abort(parent.reason);
  parent.addEventListener("abort", abort);
  const timer = setTimeout(abort, 1000);
  clearTimeout(timer);
  parent.removeEventListener("abort", abort);
  controller.abort(REASON);
}

function goRow(): string[] {
  const go = spawnSync("go", ["run", "bench/cost/with-timeout.go"], { encoding: "utf8" });
  const [version = "Go", nanos = "not installed"] = go.status === 0 ? go.stdout.split(/\s/) : [];
  return [`${version}: WithTimeout, cancel`, nanos];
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
  printTable("A child of a parent that can be cancelled", ["work", "ns"], [...rows, goRow()]);
}
