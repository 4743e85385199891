// Admission on services whose calls differ, each beside the same service without it.
import { describe, expect, test } from "vitest";
import { judgeMixed } from "./mixed-services.js";
import { play } from "./traffic.js";

const steady = (perSecond, call) => ({ perSecond: () => perSecond, call });
/** `before` calls a second for five seconds, and then `after`. */
const step = (before, after, call) => ({ perSecond: (now) => (now < 5000 ? before : after), call });
const onPool = (ms, more) => () => ({ pool: "db", ms, ...more });
const ramp = (a, b, from, to, now) =>
  a + (b - a) * Math.min(1, Math.max(0, (now - from) / (to - from)));
const SEEDS = [1, 2, 3];

/** `tag` names the calls that must not lose, where some others may. */
const HARMLESS = {
  "30% of calls take 1 s": {
    timeoutMs: 5000,
    sources: [steady(300, (_, { random }) => ({ ms: random() < 0.3 ? 1000 : 20 }))],
  },
  "a cache's hit rate falls": {
    timeoutMs: 1000,
    sources: [
      steady(300, (now, { random }) => ({
        ms: random() < ramp(0.99, 0.3, 5000, 8000, now) ? 1 : 200,
      })),
    ],
  },
  "one shard of three slows": {
    timeoutMs: 3000,
    tag: "others",
    pools: { db: 8 },
    sources: [
      steady(100, (now) => ({ pool: "db", ms: now < 5000 ? 20 : 1000 })),
      steady(200, () => ({ ms: 20, tag: "others" })),
    ],
  },
  "a long poll gains clients": {
    timeoutMs: 60_000,
    ms: 150_000,
    sources: Array.from({ length: 10 }, (_, i) => ({
      workers: 30,
      from: i && 60_000 + 5000 * i,
      call: (_, { random }) => ({ ms: random() < 0.5 ? 5 : 30_000 }),
    })),
  },
  "the news of a long poll stops": {
    timeoutMs: 60_000,
    ms: 120_000,
    sources: [
      steady(50, (now, { random }) => ({
        ms: Math.min(30_000, -Math.log(random()) * (now < 20_000 ? 200 : 60_000)),
      })),
    ],
  },
  "the misses of a cache fill a pool": {
    timeoutMs: 1000,
    tag: "hits",
    sources: [step(50, 300, onPool(40)), step(117, 700, () => ({ ms: 1, tag: "hits" }))],
  },
  "hits come back to a method that has a limit": {
    timeoutMs: 1000,
    tag: "hits",
    sources: [steady(300, onPool(40)), step(0, 100, () => ({ ms: 1, tag: "hits" }))],
  },
  "a burst fits its deadline": {
    timeoutMs: 10_000,
    sources: [{ perSecond: (now) => (now > 5000 && now < 7000 ? 600 : 100), call: onPool(20) }],
  },
  "workers wait their turn beside other calls": {
    timeoutMs: 10_000,
    ms: 40_000,
    sources: [steady(30, onPool(40)), { workers: 300, from: 5000, call: onPool(40) }],
  },
  "streams share a pool with unary calls": {
    timeoutMs: 1000,
    tag: "unary",
    sources: [
      step(30, 90, onPool(40, { method: "serverStream" })),
      steady(30, onPool(40, { tag: "unary" })),
    ],
  },
  "watches are silent for long": {
    timeoutMs: Infinity,
    sources: [
      step(2, 100, (_, { random }) => ({
        method: "serverStream",
        ms: -20_000 * Math.log(random()),
      })),
    ],
  },
};

const USUAL = { ms: 25_000, pools: { db: 4 }, clockStart: 86_400_000 };

test.each(Object.entries(HARMLESS))("no call is lost where %s", async (name, service) => {
  for (const seed of SEEDS) {
    const whole = { ...USUAL, ...service, seed };
    // Without admission, the overloaded pool of these would fail them too.
    const least = name.startsWith("streams")
      ? 98
      : (await play(whole, false)).tagged(service.tag).answered - 2;
    expect((await play(whole)).tagged(service.tag).answered).toBeGreaterThanOrEqual(least);
  }
});

test.each(SEEDS)(
  "a batch with 60 s is served beside calls with 1 s on its method: seed %i",
  async (seed) => {
    const batch = onPool(40, { tag: "batch", timeoutMs: 60_000 });
    const sources = [
      steady(30, onPool(40)),
      { perSecond: (now) => (now > 5000 && now < 5500 ? 1800 : 0), call: batch },
    ];
    expect(
      (await play({ ...USUAL, timeoutMs: 1000, seed, sources })).tagged("batch").answered,
    ).toBe(100);
  },
);

describe.each(SEEDS)("with seed %i, it helps", (seed) => {
  const run = (service, options) => play({ ...USUAL, timeoutMs: 1000, seed, ...service }, options);
  /** The share of the pool's time that went to answers in time. */
  const goodput = (results, slots, from, to = USUAL.ms) =>
    results.ofCapacity(1000 * slots, from, to);

  test.each([
    [0.5, 95],
    [0.8, 85],
  ])("critical calls at %d of a pool that another method fills", async (load, least) => {
    const critical = onPool(40, { method: "get", priority: "critical", tag: "critical" });
    const sources = [
      steady(100 * load, critical),
      step(10, 300, onPool(40, { priority: "sheddable" })),
    ];
    const results = await run({ sources });
    expect(results.sent(5000).tagged("critical").answered).toBeGreaterThanOrEqual(least);
    expect(goodput(results, 4, 5000)).toBeGreaterThanOrEqual(85);
  });

  test("where most calls throw at once", async () => {
    const sources = [step(50, 200, onPool(40)), step(75, 300, () => ({ throws: true, ms: 0 }))];
    expect(goodput(await run({ sources }), 4, 5000)).toBeGreaterThanOrEqual(90);
  });

  test("where the load creeps up to 1.1 times capacity", async () => {
    const sources = [{ perSecond: (now) => ramp(200, 440, 0, 30_000, now), call: onPool(40) }];
    const results = await run({ sources, pools: { db: 16 }, timeoutMs: 2000, ms: 90_000 });
    expect(goodput(results, 16, 30_000, 90_000)).toBeGreaterThanOrEqual(90);
  });

  test.each([undefined, { applies: () => true }])(
    "short server streams, with %j",
    async (options) => {
      const sources = [step(50, 300, onPool(40, { method: "serverStream" }))];
      expect(goodput(await run({ sources }, options), 4, 5000)).toBeGreaterThanOrEqual(90);
    },
  );

  test.each([0, 1e9])("from a method's first call, with the clock at %d", async (clockStart) => {
    const results = await run({ sources: [steady(400, onPool(40))], timeoutMs: 5000, clockStart });
    expect(goodput(results, 4, 0)).toBeGreaterThanOrEqual(90);
    expect(results.medianMs(0, 8000)).toBeLessThanOrEqual(240);
  });

  test("two methods that each fill one pool, for five minutes", async () => {
    const sources = [steady(150, onPool(40)), steady(60, onPool(100, { method: "get" }))];
    const results = await run({ sources, timeoutMs: 10_000, ms: 300_000 });
    expect(goodput(results, 4, 150_000, 300_000)).toBeGreaterThanOrEqual(90);
    expect(results.medianMs(150_000, 300_000)).toBeLessThanOrEqual(360);
  });

  test("a service that gets faster again while it is overloaded", async () => {
    const call = (now) => ({ pool: "db", ms: ramp(400, 40, 20_000, 40_000, now) });
    const results = await run({ sources: [steady(200, call)], timeoutMs: 10_000, ms: 80_000 });
    expect(results.medianMs(60_000, 80_000)).toBeLessThanOrEqual(240);
  });
});

test.each([
  ["the work gets slower, and deadlines are short", 1579],
  ["two methods fill one pool", 1651],
])("it helps where %s: service %d", async (_, seed) => {
  expect((await judgeMixed(seed)).help).toMatchObject({ holds: true });
});

// Their deadlines are long, so a backlog that could be a burst is kept, and calls wait longer.
test.each([
  ["the work gets slower as the load rises", 1428],
  ["critical calls alone are too many", 1818],
])("it keeps the goodput, at up to 9 usual times, where %s: service %d", async (_, seed) => {
  const { goodput, latency } = (await judgeMixed(seed)).help;
  expect([goodput >= 85, latency <= 9]).toEqual([true, true]);
});

test.each([
  ["a cache's hits come behind a long queue of misses", 400_474],
  ["workers share a pool with another method", 400_064],
  ["two methods share a pool in a burst", 700_116],
  ["a quick method shares one with a slower in a burst", 700_155],
  ["a method with no limit fills the pool of one that has a limit", 701_567],
  ["a method with no limit keeps the trial of another from draining", 810_611],
])("it does no harm where %s: service %d", async (_, seed) => {
  expect((await judgeMixed(seed)).harm).toMatchObject({ holds: true });
});

test("of 60 mixed services drawn at random, at most one is harmed and one not helped", async () => {
  const results = [];
  for (let seed = 0; seed < 60; seed++) results.push(await judgeMixed(seed));
  for (const promise of ["harm", "help"]) {
    const judged = results.filter((result) => result[promise]);
    expect(judged.length).toBeGreaterThan(10);
    expect(judged.filter((result) => !result[promise].holds).slice(1)).toEqual([]);
  }
}, 1_200_000);
