// What an answer and a cut do to each kind of work, under each carrier.
import { once } from "node:events";
import http from "node:http";
import { Code, createContextKey } from "@connectrpc/connect";
import {
  afterFunc,
  background,
  callOptions,
  contextFetch,
  contextHandler,
  continueWith,
  createBackgroundTasks,
  createClientInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  getRequestId,
  run,
  shield,
  withBaggage,
  withCancel,
  withLogger,
  withoutCancel,
  withTimeout,
  withValue,
} from "connectrpc-context";
import { contextPool } from "connectrpc-context/pg";
import { describe, expect, test } from "vitest";
import { call, codeOf, deferred, everyKind, forever, KINDS, stuck } from "../support/calls.js";
import { CLIENTS, SERVERS } from "../support/carriers.js";
import { manualClock, until } from "../support/clock.js";
import { captureLog, isCollected } from "../support/observe.js";
import { usePostgres } from "../support/pg-suite.js";
import { hop, listen } from "../support/servers.js";

const postgres = usePostgres();
const kTenant = createContextKey(undefined);
const echo = (headers) => JSON.stringify(headers);
const passing = (derive) => (next) => (req) => continueWith(derive(current()), next, req);

/** Has a request do `work`, and gives its context once that has ended. */
async function answering(server, work, options = {}, headers = {}) {
  const served = deferred();
  const handler = async () => void served.resolve(current()) ?? void (await work());
  const send = await SERVERS[server](handler, { logger: captureLog().logger, ...options });
  await send({ "x-request-id": "id", ...headers });
  await (await served).done;
  return await served;
}

/** Each gives a function that starts the work, which lasts until `gate` resolves. */
const WORK = {
  ...Object.fromEntries(
    ["Connect", "grpc-js", "contextFetch"].map((name) => [
      name,
      (gate) => CLIENTS[name](() => gate),
    ]),
  ),
  async "a stream"(gate) {
    const { client } = await hop(everyKind(() => gate));
    return () => call(client, "bidi");
  },
  async "a retried call between two of continueWith"(gate) {
    const valued = passing((ctx) => withValue(ctx, kTenant, "t"));
    const flaky = ({ requestHeader }) =>
      requestHeader.has("grpc-previous-rpc-attempts") ? "" : gate.then(() => JSON.parse("{"));
    const retry = createRetryInterceptor({ codes: [Code.Internal], initialBackoffMs: 0 });
    const { clientWith } = await hop(everyKind(flaky), { interceptors: [] });
    const client = clientWith(valued, retry, createClientInterceptor(), valued);
    return () => client.get({});
  },
  async "a statement"(gate) {
    const [{ db }, { sql, release }] = [postgres.open(), await postgres.held(1)];
    void gate.then(release);
    return () => db.query(sql);
  },
  async "a transaction"(gate) {
    const { db } = postgres.open();
    return () => db.transaction(() => gate.then(() => db.transaction(() => db.query("SELECT 1"))));
  },
  async "a transaction by hand"(gate) {
    const pool = contextPool(postgres.open().pool);
    return async () => {
      const client = await pool.connect();
      await client.query("BEGIN");
      await gate;
      await client.query("COMMIT").finally(() => client.release());
    };
  },
};

describe.each(Object.keys(WORK))("%s", (name) => {
  async function begin(around = (send) => send(), options = {}, server = "Connect") {
    const [gate, result] = [deferred(), deferred()];
    const send = await WORK[name](gate);
    await answering(server, () => result.resolve([codeOf(around(send))]), options);
    return { gate, code: (await result)[0] };
  }

  test.each([true, false])("goes on after the answer, with enforce: %s", async (enforce) => {
    const valued = (send) => run(withValue(current(), kTenant, "t"), send);
    const { gate, code } = await begin(valued, { enforce });
    gate.resolve();
    expect(await code).toBe("OK");
  });

  test.each([true, false])("ends with a derived context, with enforce: %s", async (enforce) => {
    const { gate, code } = await begin((send) => run(withCancel(current()), send), { enforce });
    gate.resolve();
    expect(await code).toBe("Canceled");
  });

  test("still ends with base", async () => {
    const base = withCancel(background());
    const { gate, code } = await begin(undefined, { base });
    base.cancel();
    gate.resolve();
    expect(await code).toBe("Canceled");
  });
});

test("a call that is given the request's context ends at the answer, as its signal does", async () => {
  const [{ client }, heard] = [await hop(everyKind(forever)), []];
  await answering("Connect", () => {
    heard.push(codeOf(client.get({}, callOptions(current()))), once(current().signal, "abort"));
    heard.push(new Promise((resolve) => afterFunc(current(), resolve)));
  });
  expect((await Promise.all(heard))[0]).toBe("Canceled");
});

test("past the request's deadline, a call has kept that, and a transaction goes on", async () => {
  const [{ client }, gate, codes] = [await hop(everyKind(forever)), deferred(), []];
  const transact = await WORK["a transaction"](gate);
  const clock = manualClock();
  const work = () => void codes.push(codeOf(client.get({})), codeOf(transact()));
  await answering("Connect", work, { maxTimeoutMs: 500 });
  await clock.advance(500);
  gate.resolve();
  expect(await Promise.all(codes)).toEqual(["DeadlineExceeded", "OK"]);
});

test.each(KINDS)("the context of continueWith counts as the request's, for %s", async (kind) => {
  const [gate, result] = [deferred(), deferred()];
  const send = await WORK.Connect(gate);
  const interceptors = [createServerInterceptor(), passing((ctx) => withTimeout(ctx, 60_000))];
  const work = () => result.resolve([current(), codeOf(send())]);
  await call((await hop(everyKind(work), { interceptors })).plain, kind);
  const [ctx, code] = await result;
  await ctx.done;
  gate.resolve();
  expect([await code, await codeOf(run(ctx, send))]).toEqual(["OK", "OK"]);
});

test.each([
  ["a task", (work) => createBackgroundTasks().start(work)],
  ["shield", shield],
])("what %s leaves running goes on, and what begins later has no values", async (_, start) => {
  const [gate, result] = [deferred(), deferred()];
  const send = await WORK.Connect(gate);
  const work = (ctx) => result.resolve([ctx, codeOf(send())]);
  await answering("Connect", () => run(withValue(current(), kTenant, "t"), () => start(work)));
  const [ctx, code] = await result;
  await ctx.done;
  gate.resolve();
  expect([await code, await codeOf(run(ctx, send))]).toEqual(["OK", "Canceled"]);
});

describe.each(Object.keys(SERVERS))("under %s", (server) => {
  describe.each(Object.keys(CLIENTS))("late work of %s", (client) => {
    const options = { defaultTimeoutMs: 70_000, sendIds: true, propagate: { "x-tenant": kTenant } };
    const asked = { "grpc-timeout": "9S", baggage: "user=first", "x-tenant": "first" };
    const sentUnder = async (ctx, send) => JSON.parse(await run(ctx, send));

    test("has the IDs and the default timeout, and only its own baggage and values", async () => {
      const send = await CLIENTS[client](echo, options);
      const base = withBaggage(background(), "service", "s");
      const ctx = withLogger(await answering(server, () => {}, { base }, asked), console);
      const sent = await sentUnder(ctx, send);
      expect([sent["x-request-id"], sent.baggage]).toEqual(["id", "service=s"]);
      expect(Number.parseInt(sent["grpc-timeout"], 10)).toBeGreaterThan(60_000);
      const own = withValue(withBaggage(ctx, "job", "j"), kTenant, "second");
      expect(await sentUnder(own, send)).toMatchObject({
        baggage: "service=s,job=j",
        "x-tenant": "second",
      });
    });

    test("fails if the request had values, unless it is detached", async () => {
      const arrived = [];
      const send = await CLIENTS[client]((headers) => arrived.push(headers) && "", options);
      const { propagate } = options;
      const ctx = await answering(server, () => {}, { propagate, trust: true }, asked);
      const code = await codeOf(run(ctx, send));
      if (client === "injectHeaders") expect(arrived[0]["grpc-timeout"]).toBe("0m");
      else expect([code, arrived]).toEqual(["Canceled", []]);
      expect(JSON.stringify(arrived)).not.toContain("first");
      await run(withoutCancel(ctx), send);
      expect(arrived.at(-1)).toMatchObject({ "x-tenant": "first", baggage: "user=first" });
    });
  });

  test("a cut stops work, and refuses more until a second after its handler has stopped", async () => {
    const [{ entered, work }, served, stop] = [stuck(), deferred(), deferred()];
    const { client } = await hop(everyKind((_, text) => text || work()));
    const [clock, caller] = [manualClock(), new AbortController()];
    const handler = () => served.resolve([current(), codeOf(client.get({}))]) ?? stop;
    const send = await SERVERS[server](handler, { logger: captureLog().logger });
    void send({}, caller.signal);
    const [[ctx, code]] = await Promise.all([served, entered]);
    caller.abort();
    const codeAfter = async (ms) =>
      (await clock.advance(ms)) && codeOf(run(ctx, () => client.put({ text: "late" })));
    expect([await code, await codeAfter(999)]).toEqual(["Canceled", "Canceled"]);
    // The reader of a message tells that it has stopped by the same `cancel`.
    if (server !== "extractHeaders") {
      expect(await codeAfter(5000)).toBe("Canceled");
      stop.resolve();
      await clock.advance(0);
      expect(await codeAfter(999)).toBe("Canceled");
    }
    expect(await codeAfter(1)).toBe("OK");
  });

  if (server === "extractHeaders") return;
  test.each(["Connect", "grpc-js", "contextFetch"])(
    "a load of %s that is cut with another request is Unavailable",
    async (client) => {
      const { entered, work } = stuck();
      const load = await CLIENTS[client](work);
      const [caller, waiting] = [new AbortController(), []];
      const send = await SERVERS[server](() => waiting[waiting.push(waiting[0] ?? load()) - 1]);
      void send({}, caller.signal);
      await entered;
      const second = send({});
      await until(() => waiting.length === 2);
      caller.abort();
      expect((await second).code).toBe("Unavailable");
    },
  );
});

test("each kind of refusal is warned of once for a method, with its remedy, and no caller reads it", async () => {
  const { logger, lines } = captureLog();
  const fetch = contextFetch(async () => new Response());
  const late = await answering("Connect", () => {}, { logger });
  const valued = deferred();
  await answering("Connect", () => valued.resolve(withValue(current(), kTenant, "t")), { logger });
  const cut = deferred();
  const handle = contextHandler(() => cut.resolve(current()) ?? forever(), { logger });
  await handle(new Request("http://127.0.0.1", { headers: { "grpc-timeout": "20m" } }));
  for (const [ctx, remedy] of [
    [await cut, "shield()"],
    [await valued, "background()"],
    [withCancel(late), "withoutCancel"],
  ]) {
    lines.length = 0;
    const send = await SERVERS.Connect(() => run(ctx, () => fetch("http://127.0.0.1/release")));
    for (const _ of [1, 2]) expect((await send({})).text).not.toContain(remedy);
    expect(lines).toMatchObject([{ level: "warn", msg: expect.stringContaining(remedy) }]);
  }
});

test("shield keeps the IDs and values, and has a timeout of its own", async () => {
  manualClock();
  const seen = () => [getRequestId(), current().value(kTenant), current().remainingMs()];
  const ctx = withValue(await answering("Connect", () => {}), kTenant, "t");
  expect(await run(ctx, () => Promise.all([shield(seen), shield(seen, { timeoutMs: 5 })]))).toEqual(
    [
      ["id", "t", 30_000],
      ["id", "t", 5],
    ],
  );
});

test.each([
  ["alone", []],
  ["under retry", [createRetryInterceptor({ streams: true, applies: () => true })]],
])("a stream that is left with break does not stay open for good, %s", async (_, earlier) => {
  const watching = deferred();
  async function* serverStream() {
    watching.resolve(current());
    yield {};
    await forever();
  }
  const client = (await hop({ serverStream })).clientWith(...earlier, createClientInterceptor());
  async function readOne() {
    for await (const _ of client.serverStream({})) break;
  }
  await answering("Connect", readOne, { base: withCancel(background()) });
  const served = await watching;
  await until(async () => (await isCollected(new WeakRef({}))) && served.err);
  expect(served.err.code).toBe(Code.Canceled);
});

test("a body that is unread at the answer has its record then, and can still be read", async () => {
  const [url, ends] = [await listen(http.createServer((_, res) => res.end("late"))), []];
  const fetch = contextFetch(undefined, { onCallEnd: ({ code }) => ends.push(code) });
  const response = deferred();
  await answering("Connect", () => fetch(url).then(response.resolve));
  expect(ends).toEqual(["ok"]);
  expect([await (await response).text(), ends]).toEqual(["late", ["ok"]]);
});

test.each([
  ["/users/alice", (name) => `/users/${name}`],
  ["/repos/alice/main", (name, i) => `/repos/${"abc"[i % 3]}/${name}`],
])("a path like %s gives few warnings, and leaves room for others", async (name, pathOf) => {
  const { logger, lines } = captureLog();
  const ctx = withCancel(await answering("Connect", () => {}, { logger }));
  const nameOf = (i) => i.toString(26).replace(/\d/g, (digit) => "qrstuvwxyz"[digit]);
  const paths = [...Array.from({ length: 1100 }, (_, i) => pathOf(nameOf(i), i)), `/other${name}`];
  for (const path of paths) await codeOf(run(ctx, () => contextFetch(forever)(path)));
  expect([lines.length < 130, lines.at(-1).msg.includes("/other")]).toEqual([true, true]);
});

// Last, since it uses up what the process may report.
test("whatever the paths, there are no more than a thousand warnings", async () => {
  const { logger, lines } = captureLog();
  const ctx = withCancel(await answering("Connect", () => {}, { logger }));
  for (let i = 0; i < 1100; i++) {
    const path = `/any/${[...`${i}`].map((digit) => "abcdefghij"[digit]).join("/")}`;
    await codeOf(run(ctx, () => contextFetch(forever)(path)));
  }
  expect([lines.length > 600, lines.length <= 1000]).toEqual([true, true]);
});
