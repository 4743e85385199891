// Admission with long deadlines, and with several methods side by side.
import { sleep } from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { judge } from "./services.js";
import { simulate } from "./simulation.js";

/** Two seconds at half of `capacity` a second, and then 15 at three times it. */
const overload = (capacity) => [
  [2000, capacity / 2],
  [15_000, 3 * capacity],
];

test.each([
  ["a deadline of 5 s", 5000, undefined],
  ["a deadline of 30 s", 30_000, undefined],
  ["no deadline and callers that leave after 5 s", Infinity, 5000],
])("with %s, a pool answers at its capacity within 300 ms", async (_, timeoutMs, cancelAfterMs) => {
  const build = ({ pool, service }) => {
    const use = pool(() => 4);
    const call = service((ctx) => use(80, ctx));
    return (ctx) => call(ctx, { cancelAfterMs });
  };
  const results = await simulate(build, overload(50), { timeoutMs });
  expect(results.ofCapacity(50, 2000, 17_000)).toBeGreaterThanOrEqual(95);
  expect(results.medianMs(2000, 17_000)).toBeLessThanOrEqual(300);
});

/** A service whose method `get` has `share` of the calls and no limit, and whose others do `work`. */
const beside = (share, work, options) => (parts) => {
  const other = work(parts);
  const call = parts.service(
    (ctx, method) => (method === "get" ? sleep(ctx, 80) : other(ctx)),
    options,
  );
  return (ctx, request) => {
    request.tag = parts.random() < share ? "get" : "put";
    return call(ctx, { method: request.tag });
  };
};
const slots = (count) => (parts) => {
  const use = parts.pool(() => count);
  return (ctx) => use(80, ctx);
};

describe.each([undefined, { maxQueue: 5 }])("with the options %j", (options) => {
  test.each([
    [4, 1 / 2, 90],
    [1, 3 / 4, 85],
  ])(
    "a full method with %d slots harms no free one, and stays useful",
    async (count, share, least) => {
      const capacity = count * 12.5;
      const phases = overload(capacity / (1 - share));
      const results = await simulate(beside(share, slots(count), options), phases, {
        timeoutMs: 600,
      });
      expect(results.tagged("get").answered).toBe(100);
      expect(results.tagged("put").ofCapacity(capacity, 2000, 17_000)).toBeGreaterThanOrEqual(
        least,
      );
    },
  );
});

test.each([600, 5000])(
  "a method whose dependency is dead harms no other, with %d ms",
  async (timeoutMs) => {
    const dying =
      ({ loop }) =>
      (ctx) =>
        sleep(ctx, loop.now < 3000 ? 80 : Infinity);
    const results = await simulate(beside(1 / 2, dying), [[15_000, 300]], { timeoutMs });
    expect(results.tagged("get").answered).toBe(100);
  },
);

test.each([20, 200, 2000])(
  "a method that gets 20 times slower at %d calls a second loses none",
  async (rate) => {
    const build = ({ service, loop }) => service((ctx) => sleep(ctx, loop.now < 3000 ? 20 : 400));
    expect((await simulate(build, [[10_000, rate]], { timeoutMs: 600 })).answered).toBe(100);
  },
);

test("an overload of ten minutes stays under control, with times that vary widely", async () => {
  const build = ({ pool, service, around }) => {
    const use = pool(() => 4);
    return service((ctx) => use(around(80), ctx));
  };
  const results = await simulate(build, [[600_000, 100]], { timeoutMs: 30_000 });
  expect(results.ofCapacity(50, 300_000, 600_000)).toBeGreaterThanOrEqual(90);
  expect(results.medianMs(300_000, 600_000)).toBeLessThanOrEqual(480);
});

test("of 48 services drawn at random, at least 46 hold", async () => {
  const failed = [];
  for (let seed = 0; seed < 48; seed++) {
    const result = await judge(seed);
    if (!result.holds) failed.push(result);
  }
  expect(failed.slice(2)).toEqual([]);
}, 300_000);

test.each([
  [100_527, "an outage that passes"],
  [100_020, "a slower dependency"],
  [600_068, "a slower dependency"],
])("a limit that is set by mistake is soon gone: service %d, %s", async (seed, kind) => {
  expect(await judge(seed)).toMatchObject({ service: { kind }, holds: true });
});
