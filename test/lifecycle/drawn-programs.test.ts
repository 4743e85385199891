// Programs drawn from what services do, on each carrier, with the library and without.
import { setImmediate } from "node:timers/promises";
import {
  background,
  current,
  describe as describeTree,
  shield,
  withCancel,
} from "connectrpc-context";
import fc from "fast-check";
import { LRUCache } from "lru-cache";
import { beforeEach, describe, expect, test, vi } from "vitest";
import { deferred } from "../support/calls.js";
import { CLIENTS, SERVERS } from "../support/carriers.js";
import { until } from "../support/clock.js";
import { usePostgres } from "../support/pg-suite.js";

const postgres = usePostgres();
beforeEach(() => {
  const spies = [vi.spyOn(console, "warn"), vi.spyOn(process, "emitWarning")];
  for (const spy of spies) spy.mockImplementation(() => {});
  return () => vi.restoreAllMocks();
});

/** Runs one task at a time, each under the context of the one before it, as p-queue does. */
function limiter() {
  const waiting = [];
  const next = () => waiting[0]?.();
  return (task) =>
    new Promise((resolve, reject) => {
      const done = () => waiting.shift() && next();
      if (waiting.push(() => task().then(resolve, reject).then(done)) === 1) next();
    });
}

// No idiom handles a rejection, so a cut that could end the process fails the run.
// A callee holds a call that is named "slow" until the request has had its answer.
const IDIOMS = {
  awaited: ({ call }) => call("awaited"),
  unawaited: ({ call, leave }) => leave(call("slow")),
  async "fan-out"({ call }) {
    const [first, second] = [call("first"), call("second")];
    await first;
    await second;
  },
  interval({ call, leave }) {
    const [ticked, ticks] = [deferred(), []];
    const tick = () => ticks.push(call("tick")) === 3 && ticked.resolve(clearInterval(timer));
    const timer = setInterval(tick, 1);
    leave(ticked.then(() => Promise.all(ticks)));
  },
  worker: ({ call, leave, answered }) => leave(answered.then(() => call("job"))),
  cache({ call, leave }) {
    const fetchMethod = () => {
      const refresh = call("slow refresh");
      leave(refresh);
      return refresh;
    };
    const cache = new LRUCache({ max: 1, ttl: 60_000, allowStale: true, fetchMethod });
    return cache.set("key", "stale", { start: -1e6 }).fetch("key");
  },
  limiter({ call, leave }) {
    const limit = limiter();
    for (const name of ["slow", "queued", "queued"]) leave(limit(() => call(name)));
  },
  transaction: ({ leave, transact, answered }) => leave(transact(() => answered)),
  "two steps": ({ call, guard }) => guard(() => call("shielded").then(() => call("shielded too"))),
  async "clean-up"({ call, guard }) {
    try {
      await call("charge");
    } finally {
      await guard(() => call("shielded release"));
    }
  },
};

const PROGRAM = fc.array(fc.constantFrom(...Object.keys(IDIOMS)), { minLength: 1, maxLength: 4 });

/** Gives a function that runs a program, and has its caller leave when its call `cutAt` arrives. */
async function service(server, client, hasLibrary = false) {
  const base = withCancel(background());
  const { db, pool } = postgres.open({ max: 4 });
  let now;
  async function callee(_, name, signal) {
    const { done, cutAt, caller, answered, served } = now;
    if (now.arrived++ === cutAt) caller.abort() ?? (await (await served).done);
    await (name.startsWith("slow") ? answered : setImmediate());
    if (!signal.aborted) done.push(name);
    return name;
  }
  const send = await CLIENTS[client](callee, hasLibrary && {});
  const track = (promise) => ++now.open && promise.finally(() => now.open--);
  const inTransaction = (pause) => pause().then(() => (hasLibrary ? db : pool).query("SELECT 1"));
  const tools = {
    call: (name) => now.begun.push(name) && track(send(name)),
    leave: (promise) => void track(promise),
    guard: hasLibrary ? shield : (steps) => steps(),
    transact: (pause) =>
      (hasLibrary ? db.transaction(() => inTransaction(pause)) : inTransaction(pause)).then(() =>
        now.done.push("commit"),
      ),
  };
  async function handler() {
    now.served.resolve(current());
    for (const idiom of now.program) await IDIOMS[idiom]({ ...tools, answered: now.answered });
  }
  const request = await SERVERS[server](() => track(handler()), hasLibrary && { base });

  return async (program, cutAt) => {
    const [answered, served, caller] = [deferred(), deferred(), new AbortController()];
    now = { program, cutAt, caller, answered, served, done: [], begun: [], arrived: 0, open: 0 };
    const { code } = await request({ "grpc-timeout": "60S" }, caller.signal);
    if (hasLibrary) await (await served).done;
    answered.resolve();
    await until(() => now.open === 0);
    await until(() => describeTree(base) === "background.withCancel");
    return { code, done: now.done.sort(), begun: now.begun };
  };
}

describe.each(Object.keys(SERVERS))("under %s", (server) => {
  test.each(["Connect", "grpc-js", "contextFetch"])("calling with %s", async (client) => {
    const [alone, ours] = [await service(server, client), await service(server, client, true)];
    const shielded = (names) => names.filter((name) => name.startsWith("shielded")).sort();
    async function check(program) {
      const expected = await alone(program);
      const { code, done, begun } = await ours(program);
      expect({ code, done }).toEqual({ code: "OK", done: expected.done });
      for (const cutAt of begun.keys()) {
        const cut = await ours(program, cutAt);
        expect(shielded(cut.done)).toEqual(shielded(cut.begun));
        const count = (name) => cut.begun.filter((one) => one === name).length;
        expect([count("shielded too"), count("shielded release")]).toEqual([
          count("shielded"),
          count("charge"),
        ]);
      }
    }
    const seed = Number(process.env.SEED ?? server.length * 100 + client.length);
    await fc.assert(fc.asyncProperty(PROGRAM, check), { seed, numRuns: 8, endOnFailure: true });
  });
});
