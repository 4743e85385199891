// The default queue is bounded by memory. One that the user gives is bounded by its count.
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, test } from "vitest";
import { play } from "./traffic.js";

async function flood(timeoutMs, ...flags) {
  const args = ["--max-old-space-size=96", ...flags, "test/overload/flooded-service.js", timeoutMs];
  return JSON.parse(
    (await promisify(execFile)(process.execPath, args, { timeout: 50_000 })).stdout,
  );
}

describe.each([600_000, Infinity])("a flood with a timeout of %d ms", (timeoutMs) => {
  test("is refused before a small heap is full", async () => {
    const { waiting, refused } = await flood(timeoutMs);
    expect([waiting > 1000, refused > 14_000]).toEqual([true, true]);
  });

  test("is refused past 1,000 calls on a runtime that gives no heap figures", async () => {
    expect((await flood(timeoutMs, "--conditions=workerd")).refused).toBe(20_000 - 1004);
  });
});

test("a burst of 5,000 that fits its deadlines is served whole, unless maxQueue is given", async () => {
  const perSecond = (now) => (now > 2000 && now < 3000 ? 5000 : 100);
  const sources = [{ perSecond, call: () => ({ pool: "db", ms: 20 }) }];
  const service = { seed: 1, ms: 5000, timeoutMs: 60_000, pools: { db: 8 }, sources };
  expect((await play(service)).answered).toBe(100);
  expect((await play(service, { maxQueue: 1000 })).answered).toBeLessThan(60);
});
