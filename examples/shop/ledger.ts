// A file with a line for each reservation, which shows whether one was made twice.
import { appendFileSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export interface Reservation {
  item: string;
  pid: number;
}

/** Starts a ledger for this process and those that it launches, and removes it at the exit. */
export function openLedger(): void {
  const folder = mkdtempSync(join(tmpdir(), "shop-"));
  process.env.SHOP_LEDGER = join(folder, "ledger");
  appendFileSync(process.env.SHOP_LEDGER, "");
  process.on("exit", () => rmSync(folder, { recursive: true }));
}

export function writeLedger(item: string): void {
  const reservation: Reservation = { item, pid: process.pid };
  appendFileSync(`${process.env.SHOP_LEDGER}`, `${JSON.stringify(reservation)}\n`);
}

export function readLedger(): Reservation[] {
  const lines = readFileSync(`${process.env.SHOP_LEDGER}`, "utf8").split("\n").slice(0, -1);
  return lines.map((line) => JSON.parse(line));
}
