// Ways in which services overload. `capacity` is in requests a second, `least` the percentage of it
// that must be answered in time, and `options` are admission's, or false for none.
import { withTimeout } from "connectrpc-context";

const pooled = (slots, use) => (parts, options) => {
  const pool = parts.pool(() => slots);
  return parts.service((ctx, method) => use(pool, ctx, parts, method), options);
};
const onePool = pooled(4, (pool, ctx) => pool(40, ctx));

const requests = (service, make) => (parts, options) => {
  const call = service(parts, options);
  return (ctx, request) => make(call, ctx, parts, request);
};

const working = (work) => (parts, options) => parts.service(() => work(parts), options);

export const SHAPES = {
  "a pool": { build: onePool, capacity: 100, least: 95 },
  "a pool that ignores deadlines": {
    build: pooled(4, (pool) => pool(40)),
    capacity: 100,
    least: 95,
  },
  "a pool with varying times": {
    build: pooled(4, (pool, ctx, { around }) => pool(around(40), ctx)),
    capacity: 100,
    least: 85,
  },
  "a pool whose calls need most of their time": {
    build: pooled(17, (pool, ctx) => pool(170, ctx)),
    capacity: 100,
    least: 80,
    settleMs: 8000,
  },
  "a pool of one slot": { build: pooled(1, (pool, ctx) => pool(20, ctx)), capacity: 50, least: 95 },
  "a pool with long deadlines": {
    build: onePool,
    capacity: 100,
    least: 90,
    timeoutMs: 1500,
    settleMs: 14_000,
  },
  "a full CPU": { build: working(({ loop }) => loop.burn(12)), capacity: 83.3, least: 95 },
  "CPU around a wait": {
    build: working(async ({ loop, wait }) => loop.burn(6) ?? wait(20).then(() => loop.burn(6))),
    capacity: 83.3,
    least: 90,
  },
  "CPU after a wait": {
    build: working(({ loop, wait }) => wait(20).then(() => loop.burn(12))),
    capacity: 83.3,
    least: 85,
  },
  "three calls in turn": {
    build: requests(onePool, async (call, ctx) => {
      for (let i = 0; i < 3; i++) await call(ctx);
    }),
    capacity: 33.3,
    least: 90,
    timeoutMs: 700,
  },
  "three calls in turn, each with its own timeout": {
    build: requests(onePool, async (call, ctx) => {
      for (let i = 0; i < 3; i++) await call(withTimeout(ctx, 300));
    }),
    capacity: 33.3,
    least: 90,
    timeoutMs: 1000,
  },
  "three calls at once": {
    build: requests(onePool, (call, ctx) => Promise.all([call(ctx), call(ctx), call(ctx)])),
    capacity: 33.3,
    least: 90,
  },
  // Each method has its own limit, so the mix that is served is not the one that was sent.
  "fast and slow methods on one pool": {
    build: requests(
      pooled(8, (pool, ctx, _, method) => pool(method === "get" ? 5 : 100, ctx)),
      (call, ctx, { random }, request) => {
        const isFast = random() < 0.8;
        request.weight = (isFast ? 5 : 100) / 24;
        return call(ctx, { method: isFast ? "get" : "put" });
      },
    ),
    capacity: 333,
    least: 85,
  },
  "a service that calls itself": {
    build(parts, options) {
      const pool = parts.pool(() => 4);
      const work = (ctx, method) =>
        method === "get" ? pool(40, ctx) : call(ctx, { method: "get" });
      const call = parts.service(work, options);
      return (ctx) => call(ctx);
    },
    capacity: 100,
    least: 90,
  },
  "three overloaded services in a chain": {
    build(parts, options) {
      const link = (next, slots) =>
        pooled(slots, (pool, ctx) => pool(40, ctx).then(() => next?.(ctx)))(parts, options);
      const call = link(link(link(undefined, 4), 6), 8);
      return (ctx) => call(ctx);
    },
    capacity: 100,
    least: 85,
    timeoutMs: 700,
  },
  "a call to each of three replicas": {
    build(parts, options) {
      const replicas = [1, 2, 3].map(() => onePool(parts, options));
      return (ctx) => Promise.all(replicas.map((call) => call(ctx)));
    },
    capacity: 100,
    least: 80,
    // Most seeds give 100, and one in six about 80.
    runs: 3,
  },
};
