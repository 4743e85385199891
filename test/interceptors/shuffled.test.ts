import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  callOptions,
  contextOf,
  continueWith,
  createAdmissionInterceptor,
  createClientInterceptor,
  createHedgingInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  describe as describeTree,
  getRequestId,
  run,
  withCancel,
  withRequestId,
  withTimeout,
  withValue,
} from "connectrpc-context";
import { kUserId, kUserToken } from "connectrpc-context/keys";
import fc from "fast-check";
import { expect, test } from "vitest";
import { call, deferred, everyKind, forever, MATRIX } from "../support/calls.js";
import { hop } from "../support/servers.js";

const propagate = { "x-token": kUserToken };
const turn = () => new Promise(setImmediate);

/** Wraps each read of a stream, as loggers do. */
const logging = (next) => async (req) => {
  const res = await next(req);
  async function* read() {
    yield* res.message;
  }
  return res.stream ? { ...res, message: read() } : res;
};

/** Users' interceptors for a client, made anew for each run. */
const CLIENT = {
  auth: () => (next) => async (req) => {
    await turn();
    return continueWith(withValue(contextIn(req), kUserToken, "token"), next, req);
  },
  ownRetry: () => (next) => (req) =>
    next(req).catch((error) =>
      !req.stream && error.code === Code.Unauthenticated ? next(req) : Promise.reject(error),
    ),
  fallback: () => (next) => (req) =>
    next(req).catch(async (error) => {
      await turn();
      throw error;
    }),
  cache() {
    const answers = new Map();
    return (next) => async (req) => {
      if (req.stream) return next(req);
      if (!answers.has(req.message.text)) answers.set(req.message.text, await next(req));
      return answers.get(req.message.text);
    };
  },
  logging: () => logging,
  hedging: () => createHedgingInterceptor({ delayMs: 30_000 }),
  retry: () => createRetryInterceptor({ initialBackoffMs: 0 }),
};

const SERVER = {
  auth: () => (next) => async (req) => {
    await turn();
    return continueWith(withValue(current(), kUserId, "user"), next, req);
  },
  limit: () => (next) => (req) => continueWith(withTimeout(current(), 50_000), next, req),
  fallback: CLIENT.fallback,
  logging: () => logging,
};

/** Under `callOptions` the call's context is not the ambient one. */
const contextIn = (req) => (req.header.has("x-chosen") ? contextOf(req) : current());

/** What each ending does once the handler runs, and the code that the caller must hear. */
const ENDINGS = {
  answer: ["OK", () => {}],
  refuse: ["NotFound", () => Promise.reject(new ConnectError("", Code.NotFound))],
  crash: ["Internal", () => JSON.parse("{")],
  cancel: ["Canceled", ({ ctx }) => ctx.cancel() ?? forever()],
  abort: ["Canceled", ({ own }) => own.abort() ?? forever()],
  expire: ["DeadlineExceeded", ({ expire }) => expire() ?? forever()],
  shutdown: ["Unavailable", ({ base }) => base.cancel() ?? forever()],
  cut: ["Unavailable", ({ socket }) => socket().destroy() && forever()],
  stale: [undefined, ({ runs }) => runs === 1 && Promise.reject(new ConnectError("", 16))],
};

const shuffled = (names, always) =>
  fc
    .subarray(names)
    .chain((some) => fc.shuffledSubarray([...some, always], { minLength: some.length + 1 }));

const plans = fc
  .record({
    route: fc.constantFrom(...MATRIX),
    client: shuffled(Object.keys(CLIENT), "library"),
    server: shuffled(Object.keys(SERVER), "library"),
    admission: fc.boolean(),
    ending: fc.constantFrom(...Object.keys(ENDINGS)),
    chosen: fc.boolean(),
  })
  .filter(({ route, ending }) => route.wire !== "memory" || ending !== "cut");

async function play(plan) {
  const { wire, kind } = plan.route;
  const [parent, base] = [withCancel(background()), withCancel(background())];
  const ctx = withTimeout(withRequestId(parent, "id"), 60_000);
  const own = new AbortController();
  const [records, served, sockets] = [[], [], []];
  const begun = { client: 0, server: 0 };
  const options = { propagate, onCallEnd: (record) => records.push(record) };
  const counted = (side, interceptor) => (next) => (req) => ++begun[side] && interceptor(next)(req);
  const expired = deferred();
  const expire = () => expired.resolve();

  async function work() {
    const seen = current();
    served.push({ ctx: seen, id: getRequestId(), left: seen.remainingMs() });
    const socket = () => sockets.at(-1);
    await ENDINGS[plan.ending][1]({ ctx, own, base, expire, socket, runs: served.length });
    return `${seen.value(kUserToken)} ${seen.value(kUserId)}`;
  }
  const interceptors = plan.server.map((name) =>
    name === "library"
      ? counted("server", createServerInterceptor({ ...options, base, trust: true }))
      : SERVER[name](),
  );
  if (plan.admission) {
    interceptors.push(createAdmissionInterceptor({ maxConcurrency: 9, applies: () => true }));
  }
  const contextValues = ({ socket, stream }) => void sockets.push(stream?.session ?? socket);
  const { clientWith } = await hop(everyKind(work), {
    wire,
    interceptors,
    ...(wire === "memory" ? {} : { contextValues }),
  });
  const client = clientWith(
    ...plan.client.map((name) =>
      name === "library" ? counted("client", createClientInterceptor(options)) : CLIENT[name](),
    ),
  );

  // The deadline passes by a jump of the clock, which each side sees when it next looks.
  const now = performance.now;
  void expired.then(() => {
    performance.now = () => now.call(performance) + 61_000;
    for (const one of [ctx, served.at(-1).ctx]) one.err;
  });
  const { signal } = own;
  const sending = plan.chosen
    ? call(client, kind, callOptions(ctx, { signal, headers: { "x-chosen": "1" } }))
    : run(ctx, () => call(client, kind, { signal }));
  const [result] = await Promise.allSettled([sending]);
  await Promise.all(served.map((one) => one.ctx.done));
  performance.now = now;
  await expect.poll(() => records.length).toBe(begun.client + begun.server);
  ctx.cancel();
  const left = [parent, base].flatMap((root) => describeTree(root).split("\n").slice(1));
  return { result, served, records, left };
}

test("any order of interceptors, with any ending, gives one right outcome and leaves nothing", async () => {
  const property = fc.asyncProperty(plans, async (plan) => {
    const { result, served, records, left } = await play(plan);
    const { kind } = plan.route;
    const has = (name) => plan.client.includes(name);
    const again = plan.ending === "stale" && has("ownRetry") && ["unary", "get"].includes(kind);
    const code = ENDINGS[plan.ending][0] ?? (again ? "OK" : "Unauthenticated");
    expect(result.reason ? Code[result.reason.code] : "OK").toBe(code);
    if (code === "OK") {
      const user = plan.server.includes("auth") ? "user" : undefined;
      expect(result.value).toBe(`${has("auth") ? "token" : undefined} ${user}`);
    }
    const attempts = (has("retry") ? 3 : 1) * (has("hedging") ? 2 : 1);
    const repeated = plan.ending === "cut" && kind === "get";
    expect(served.length).toBeGreaterThanOrEqual(again || (repeated && attempts > 1) ? 2 : 1);
    expect(served.length).toBeLessThanOrEqual(repeated ? attempts : again ? 2 : 1);
    for (const one of served) {
      expect(one.id).toBe("id");
      expect(one.left).toBeLessThanOrEqual(plan.server.includes("limit") ? 50_000 : 60_000);
    }
    const last = records.findLast(({ side }) => side === "client");
    expect(last.code.replace("_", "")).toBe(code.toLowerCase());
    expect(left).toEqual([]);
  });
  await fc.assert(property, { seed: 9, numRuns: 300 });
}, 60_000);
