/** What a handler does. */
export type Work =
  | { kind: "pool"; slots: number; ms: number }
  /** Burns `ms` of CPU, half before and half after a wait, if there is one. */
  | { kind: "cpu"; ms: number; waitMs: number }
  /** Waits for the time that the shape's `msOf` gives the call. */
  | { kind: "told"; ms: 0 }
  /** Waits for a dependency that takes any number of calls, until a fault comes after `afterMs`. */
  | { kind: "unlimited"; ms: number; perSecond: number; afterMs: number; fault: Fault };

type Fault =
  /** The dependency takes `ms` from then on. */
  | { kind: "slower"; ms: number }
  /** The service's event loop is blocked once, for `ms`. */
  | { kind: "pause"; ms: number }
  /** The dependency answers no call that is made in the next `ms`. */
  | { kind: "outage"; ms: number };

export interface Shape {
  title: string;
  work: Work;
  /** In multiples of the capacity. */
  load: number;
  timeoutMs: number;
  /** The calls that one request makes: in turn, unless `atOnce`. */
  calls?: number;
  atOnce?: boolean;
  /** With this, the result is the share of the critical requests that was answered. */
  criticalShare?: number;
  /** The services in front of the one that does the work. */
  hopsBefore?: number;
  /** Whether callers send no deadline, and leave after `timeoutMs`. */
  leaves?: boolean;
  /** Calls a second to a method with no limit, or to the health check. */
  beside?: { method: "free" | "health"; perSecond: number };
  /** Whether the result is the share of those calls that was answered. */
  judgesBeside?: boolean;
  /** Whether failsafe-go is run too. */
  peer?: boolean;
  /** Whether the overload begins with the process, with no warm-up and no calm. */
  cold?: boolean;
  /** The calls a second throughout, in place of a share of the capacity. */
  perSecond?: number;
  /** The time that a call takes, if it is sent `sinceMs` after the calm. */
  msOf?(sinceMs: number, random: () => number): number;
  /** For each caller that waits for its answer and then calls again, when it begins. */
  workersFrom?: number[];
  calmMs?: number;
  windowMs?: number;
}

const pool = { work: { kind: "pool", slots: 4, ms: 40 }, timeoutMs: 300 } as const;
const cpu = { load: 3, timeoutMs: 300 };
const threeCalls = { ...pool, load: 3, calls: 3 };

const faulty = (title: string, ms: number, fault: Fault): Shape => ({
  title,
  work: { kind: "unlimited", ms, perSecond: 200, afterMs: 5000, fault },
  load: 1,
  timeoutMs: 300,
});

const slow = {
  work: { kind: "pool", slots: 4, ms: 80 },
  load: 3,
  timeoutMs: 600,
  peer: true,
} as const;
const told = { work: { kind: "told", ms: 0 }, load: 1, peer: true } as const;
const free = (perSecond: number) => ({ method: "free", perSecond }) as const;

export const SHAPES: Record<string, Shape> = {
  long: { ...slow, title: "4 slots of 80 ms, 3×, a deadline of 5 s", timeoutMs: 5000 },
  longer: { ...slow, title: "The same, a deadline of 30 s", timeoutMs: 30_000 },
  none: { ...slow, title: "The same, callers that leave after 5 s", timeoutMs: 5000, leaves: true },
  free: { ...slow, title: "A free method beside it", beside: free(150), judgesBeside: true },
  health: {
    ...slow,
    title: "The health check beside it",
    beside: { method: "health", perSecond: 4 / 3 },
    judgesBeside: true,
  },
  slot: {
    ...slow,
    title: "1 slot of 80 ms beside a free method, 3×",
    work: { kind: "pool", slots: 1, ms: 80 },
    beside: free(112),
  },
  pool: { ...pool, title: "A pool of 4 slots of 40 ms, 4×", load: 4 },
  cpu: { ...cpu, title: "12 ms of CPU, 3×", work: { kind: "cpu", ms: 12, waitMs: 0 } },
  mixed: {
    ...cpu,
    title: "12 ms of CPU around a 20 ms wait, 3×",
    work: { kind: "cpu", ms: 12, waitMs: 20 },
  },
  cold: {
    ...cpu,
    title: "12 ms of CPU in a new process, 3×",
    work: { kind: "cpu", ms: 12, waitMs: 0 },
    cold: true,
  },
  turn: { ...threeCalls, title: "3 calls in turn to the pool, 3×", timeoutMs: 700 },
  once: { ...threeCalls, title: "3 calls at once to the pool, 3×", atOnce: true },
  critical: { ...pool, title: "The critical fifth, on the pool, 3×", load: 3, criticalShare: 0.2 },
  chain: {
    title: "8 slots of 160 ms behind 2 services, 10×",
    work: { kind: "pool", slots: 8, ms: 160 },
    load: 10,
    timeoutMs: 1200,
    hopsBefore: 2,
  },
  light: { ...pool, title: "The pool, 0.7×", load: 0.7 },
  slowing: faulty("A dependency slows from 20 to 170 ms", 20, { kind: "slower", ms: 170 }),
  pause: faulty("Calls of 170 ms, and a 400 ms pause", 170, { kind: "pause", ms: 400 }),
  outage: faulty("Calls of 170 ms, and a 400 ms outage", 170, { kind: "outage", ms: 400 }),
  cache: {
    ...told,
    title: "A cache's hit rate falls from 99% to 30%",
    perSecond: 300,
    timeoutMs: 1000,
    msOf: (sinceMs, random) =>
      random() < 0.99 - 0.69 * Math.min(1, Math.max(0, sinceMs / 3000)) ? 1 : 200,
  },
  workers: {
    ...told,
    title: "300 workers beside 30 calls a second, on the pool",
    work: pool.work,
    perSecond: 30,
    timeoutMs: 10_000,
    workersFrom: Array(300).fill(2000),
  },
  poll: {
    ...told,
    title: "A long poll whose clients grow from 30 to 300",
    perSecond: 0,
    timeoutMs: 60_000,
    msOf: (_, random) => (random() < 0.5 ? 1 : 30_000),
    workersFrom: Array.from({ length: 300 }, (_, i) => (i < 30 ? 0 : 35_000 + 100 * (i - 30))),
    calmMs: 35_000,
    windowMs: 45_000,
  },
};
