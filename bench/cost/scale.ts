import { background, withCancel, withTimeout } from "connectrpc-context";
import { median, printTable } from "../support/report.js";
import type { Variant } from "./hop.js";
import { type Method, startHop } from "./rig.js";

/** The heap and the CPU time for each of `count` calls that are all in flight at once. */
async function inFlight(
  variant: Variant,
  count: number,
  method: Method = "Unary",
): Promise<[bytes: number, micros: number]> {
  let onHeld = (answer: () => void): void => answer();
  const hop = await startHop(variant, (answer) => onHeld(answer));
  await hop.load("Unary", 3000, 16);
  if (method !== "Unary") await hop.load(method, 100, 16);
  const heap = await hop.ask("heap");
  const held: (() => void)[] = [];
  const allHeld = new Promise<void>((resolve) => {
    onHeld = (answer) => void (held.push(answer) === count && resolve());
  });
  const began = await hop.ask("cpu");
  const calls = Promise.all(Array.from({ length: count }, () => hop.call(method)));
  await Promise.race([allHeld, calls]);
  const opening = (await hop.ask("cpu")) - began;
  const bytes = (await hop.ask("heap")) - heap;
  const resumed = await hop.ask("cpu");
  if (method !== "Unary") {
    // Their ten million messages would show nothing more.
    calls.catch(() => {});
    await hop.stop();
    return [bytes / count, opening / count];
  }
  for (const answer of held) answer();
  await calls;
  const closing = (await hop.ask("cpu")) - resumed;
  await hop.stop();
  return [bytes / count, (opening + closing) / count];
}

/** The heap for each of `count` children, and the time that their parent's cancel takes for each. */
function children(count: number): [bytes: number, nanos: number] {
  const heap = (): number => globalThis.gc?.() ?? process.memoryUsage().heapUsed;
  const parent = withCancel(background());
  const before = heap();
  for (let i = 0; i < count; i++) withTimeout(parent, 600_000);
  const bytes = heap() - before;
  const start = performance.now();
  parent.cancel();
  return [bytes / count, ((performance.now() - start) * 1e6) / count];
}

export async function scale(): Promise<void> {
  const medians = (runs: number[][]): number[] =>
    [0, 1].map((i) => Math.round(median(runs.map((run) => run[i] ?? 0))));
  const rows = [];
  for (const count of [1000, 10_000]) {
    const row = [count];
    for (const variant of ["bare", "defaults"] as const) {
      const runs = [];
      for (let i = 0; i < 3; i++) runs.push(await inFlight(variant, count));
      row.push(...medians(runs));
    }
    rows.push(row);
  }
  printTable(
    "For each call in flight",
    ["calls", "bare bytes", "bare µs", "defaults bytes", "defaults µs"],
    rows,
  );
  printTable(
    "For each child with a timeout, when the parent is cancelled",
    ["children", "bytes", "ns"],
    [10_000, 100_000].map((count) => [
      count,
      ...medians(Array.from({ length: 9 }, () => children(count))),
    ]),
  );
}

/** Server streams that are open and have had no message. */
export async function quiet(): Promise<void> {
  const variants = ["bare", "defaults", "with idle timeouts"] as const;
  const rows = [];
  for (const count of [1000, 10_000]) {
    const row = [count];
    for (const variant of variants)
      row.push(Math.round((await inFlight(variant, count, "ServerStream"))[0]));
    rows.push(row);
  }
  printTable("Bytes for each open, quiet stream", ["streams", ...variants], rows);
}
