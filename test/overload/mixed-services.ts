// Services whose features are drawn one by one and combined, and the two promises that judge them.
import { drawsOf } from "./services.js";
import { play } from "./traffic.js";

/** In usual times: the calm before anything changes, and the time from then on. */
const [CALM, JUDGED] = [60, 240];
const STEADY = 0.6;
/** The longest that a heavy tail takes, in usual times. */
const TAIL = 20;

/** Each feature is drawn apart from the others. Times are in usual times, and loads in capacities. */
export function drawFeatures(seed) {
  const { random, between } = drawsOf(seed);
  const pick = (...choices) => choices[Math.floor(random() * choices.length)];
  const maybe = (chance, value) => (random() < chance ? value : undefined);
  return {
    seed,
    usualMs: between(10, 200),
    slots: Math.round(between(2, 32)),
    deadline: maybe(0.8, between(10, 300)) ?? Infinity,
    clockStart: pick(0, between(1e3, 1e9)),
    times: pick("even", "varied", "wide", "heavy tail", "mixture"),
    mixture: { share: between(0.05, 0.5), factor: between(3, 50) },
    // What the arguments of the first method pick.
    resource: pick("pool", "pool", "pool", "unlimited", "cache", "shards", "long poll"),
    cache: {
      hits: pick(0.99, between(0.2, 0.9)),
      later: maybe(0.5, between(0.1, 0.9)),
      ms: between(0.01, 1),
    },
    second: pick(undefined, undefined, "free", "own pool", "same pool"),
    secondShare: between(0.15, 0.5),
    secondMs: between(0.3, 3),
    stream: pick(undefined, undefined, "first", "second"),
    throwing: maybe(0.25, between(0.1, 0.6)) ?? 0,
    priorities: pick(undefined, undefined, "by call", "by method"),
    load: pick("steady", "step", "step", "from the start", "ramp", "burst", "workers"),
    peak: between(1.3, 9),
    lasts: between(10, 60),
    workers: between(2, 40),
    slower: maybe(0.3, { factor: between(2, 5), over: pick(0, between(5, 60)) }),
  };
}

function serviceOf(features) {
  const { usualMs, slots, times, mixture, resource, cache, second, load, peak, lasts, slower } =
    features;
  const from = load === "from the start" ? 0 : CALM * usualMs;
  const ms = from + JUDGED * usualMs;
  /** Goes from `a` to `b` in the time `over` after the calm. */
  const change = (a, b, over, now) =>
    now < from ? a : a + (b - a) * Math.min(1, (now - from) / (over * usualMs) || Number(!over));
  const factorAt = (now) => (slower ? change(1, slower.factor, slower.over, now) : 1);
  const loadAt = (now) => {
    if (load === "steady") return STEADY;
    if (load === "workers") return now < from ? STEADY : 0.2 / factorAt(now);
    if (load === "burst")
      return now >= from && now < from + lasts * usualMs ? Math.sqrt(peak) * 1.3 : STEADY;
    return change(STEADY, peak, load === "ramp" ? lasts : 0, now);
  };
  const quick = 1 / (1 + mixture.share * (mixture.factor - 1));
  const longest = { "heavy tail": TAIL, mixture: quick * mixture.factor, wide: 10 }[times] ?? 0;
  /** A time whose mean is about 1. */
  const spread = ({ around, random }) => {
    if (times === "heavy tail") return Math.min(TAIL, 0.45 * random() ** (-1 / 1.7));
    if (times === "mixture") return random() < mixture.share ? longest : quick;
    return around(1, { even: 0, varied: 0.5, wide: 1 }[times]);
  };
  const common = (which, { random }) => ({
    method: features.stream === which ? "serverStream" : { first: "unary", second: "get" }[which],
    throws: which === "first" && random() < features.throwing,
    priority: {
      "by call": ["critical", "normal", "normal", "sheddable"][Math.floor(random() * 4)],
      "by method": { first: "sheddable", second: "critical" }[which],
    }[features.priorities],
  });

  const hitsAt = (now) => change(cache.hits, cache.later ?? cache.hits, lasts, now);
  function first(now, parts) {
    const work = usualMs * spread(parts);
    const slow = { pool: "main", ms: work * factorAt(now) };
    const draw = parts.random();
    const PICKED = {
      pool: slow,
      unlimited: { ms: slow.ms },
      cache: draw < hitsAt(now) ? { ms: work * cache.ms, group: "hits" } : slow,
      shards: draw < 2 / 3 ? { pool: "others", ms: work, group: "other shards" } : slow,
      "long poll": draw < 1 / 2 ? { ms: 1, group: "at once" } : { ms: 8 * slow.ms, group: "held" },
    };
    return { ...common("first", parts), ...PICKED[resource] };
  }
  // The calls that a cache with few misses would need for its load are too many to simulate.
  const onPool = { cache: Math.max(1 - cache.hits, 0.25), shards: 1 / 3 }[resource] ?? 1;
  const shared = second === "same pool" ? features.secondShare : 0;
  const capacity = (slots * 1000) / usualMs;
  const firstRate = (now) =>
    (loadAt(now) * (1 - shared) * capacity) / onPool / (1 - features.throwing);
  const sources = [{ call: first, perSecond: firstRate }];
  if (load === "workers") sources.push({ call: first, workers: slots * features.workers, from });
  if (second) {
    const pool = { "same pool": "main", "own pool": "own" }[second];
    sources.push({
      perSecond: (now) => ((shared ? loadAt(now) * shared : 0.5) * capacity) / features.secondMs,
      call: (now, parts) => ({
        ...common("second", parts),
        pool,
        ms: usualMs * features.secondMs * spread(parts) * (shared ? factorAt(now) : 1),
      }),
    });
  }

  const firstOnPool = (now) =>
    ({ pool: 1, shards: 1, cache: (1 - hitsAt(now)) / onPool })[resource] ?? 0;
  const poolLoad = (now) =>
    loadAt(now) * factorAt(now) * ((1 - shared) * firstOnPool(now) + shared);
  const slowest = usualMs * factorAt(ms) * (second ? Math.max(1, features.secondMs) : 1);
  let fullFrom = from;
  while (poolLoad(fullFrom) < 1 && fullFrom < ms) fullFrom += usualMs;
  return {
    ...features,
    sources,
    ms,
    // The other shards have room for the highest load.
    pools: { main: slots, own: slots, others: 30 * slots },
    timeoutMs: slowest * (features.deadline + 2 * longest) * (resource === "long poll" ? 8 : 1),
    from,
    fullFrom,
    lastLoad: poolLoad(ms),
  };
}

const groupOf = ({ method, group, priority, throws }) =>
  [method, group, priority, throws || ""].join();
const mean = (numbers) => numbers.reduce((sum, one) => sum + one, 0) / numbers.length;

/** The most points that a group of the calls that `counts` loses, of groups of 50 calls or more. */
function pointsLost(alone, admitted, counts) {
  const shares = [alone, admitted].map(({ all }) => {
    const groups = new Map();
    for (const request of all.filter(counts)) {
      const key = groupOf(request);
      if (!groups.has(key)) groups.set(key, []);
      groups.get(key).push(request.outcome === "ok" ? 100 : 0);
    }
    return groups;
  });
  const losses = [...shares[0]]
    .filter(([, group]) => group.length >= 50)
    .map(([key, group]) => mean(group) - mean(shares[1].get(key) ?? [0]));
  return losses.length > 0 ? Math.max(0, ...losses) : undefined;
}

/**
 * Runs the service of `seed` with admission and without. It has `harm` and `help` where these
 * promises apply to it, each with its figures and with whether it `holds`.
 */
export async function judgeMixed(seed) {
  const features = drawFeatures(seed);
  const service = serviceOf(features);
  const { from, fullFrom, ms, lastLoad, slots } = service;
  const admitted = await play(service);
  const isFull = lastLoad >= 1;
  const usesPool = ({ pool, throws }) => pool === "main" && !throws;
  const result = { features };

  // In a method that has a limit, a call that would throw at once waits like any other.
  const counts = isFull ? ({ pool, throws }) => pool !== "main" && !throws : () => true;
  if (admitted.all.some(counts)) {
    const alone = (await play(service, false)).sent(from);
    const lost = pointsLost(alone, admitted.sent(from), counts);
    const applies = lost !== undefined && (isFull || alone.answered >= 99.9);
    if (applies) result.harm = { lost, holds: lost <= 2 };
  }

  if (lastLoad >= 1.2 && features.resource === "pool") {
    const answers = admitted.answers(fullFrom, ms).filter(usesPool);
    const goodput =
      (100 * mean(answers.map(({ ms }) => ms)) * answers.length) / (slots * (ms - fullFrom));
    const times = answers.map(({ sentAt, endedAt }) => endedAt - sentAt).sort((a, b) => a - b);
    const usualMs = mean(
      admitted
        .sent(fullFrom)
        .all.filter(usesPool)
        .map(({ ms }) => ms),
    );
    const latency = times[times.length >> 1] / usualMs;
    result.help = { goodput, latency, holds: goodput >= 85 && latency <= 6 };
  }
  return result;
}
