// The warning for work that is cut because its request has been answered.
import { once } from "node:events";
import http from "node:http";
import {
  all,
  background,
  contextFetch,
  contextHandler,
  createClientInterceptor,
  createHedgingInterceptor,
  createRetryInterceptor,
  current,
  extractHeaders,
  run,
  withCancel,
  withoutCancel,
} from "connectrpc-context";
import { createGrpcClientInterceptor } from "connectrpc-context/grpc-js";
import { contextPool } from "connectrpc-context/pg";
import { LRUCache } from "lru-cache";
import { describe, expect, test } from "vitest";
import { call, codeOf, deferred, everyKind, forever } from "../support/calls.js";
import { until } from "../support/clock.js";
import { callGrpc, dialGrpc } from "../support/grpc-js.js";
import { captureLog } from "../support/observe.js";
import { usePostgres } from "../support/pg-suite.js";
import { hop, listen } from "../support/servers.js";

const postgres = usePostgres();
const warningsIn = (lines) =>
  lines.filter(({ msg }) => msg.includes("had been answered")).map(({ msg }) => msg);

// Each pair is reported once in a process, so each request has a path of its own.
let paths = 0;
const newPath = () => `/${(paths++).toString(26).replace(/\d/g, (digit) => "qrstuvwxyz"[digit])}`;

/** Answers two requests that do `work`, and gives the warnings so far. */
async function answering(work, enforce, path = newPath()) {
  const { logger, lines } = captureLog();
  const handle = contextHandler(async () => new Response(await work()), { logger, enforce });
  for (const id of [1, 2])
    await handle(new Request(`http://127.0.0.1${path}/${id}`)).catch(() => {});
  return { path, warnings: () => warningsIn(lines) };
}

/** A callee that answers when `gate` resolves, or at once for a text. */
async function callee() {
  const gate = deferred();
  const ends = await hop(everyKind((_, text) => text || gate));
  return { ...ends, gate };
}

describe.each([
  [true, "was"],
  [false, "would be"],
])("with enforce: %s", (enforce, verb) => {
  const WORK = {
    "a call": async ({ client }) => [() => client.get({}), "probe.v1.ProbeService/Get"],
    "a stream": async ({ client }) => [() => call(client, "bidi"), "probe.v1.ProbeService/Bidi"],
    async "a retried call"({ clientWith }) {
      const client = clientWith(createRetryInterceptor(), createClientInterceptor());
      return [() => client.get({}), "probe.v1.ProbeService/Get"];
    },
    async "a grpc-js call"({ url }) {
      const client = dialGrpc(url, [createGrpcClientInterceptor()]);
      return [() => callGrpc(client, "put"), "probe.v1.ProbeService/Put"];
    },
    async "a fetch"({ gate }) {
      const url = await listen(http.createServer((_, res) => gate.then(() => res.end())));
      return [() => contextFetch()(`${url}/prices?secret`), "GET /prices"];
    },
    async "a statement"({ gate }) {
      const [{ db }, { sql, release }] = [postgres.open({ max: 2 }), await postgres.held(1)];
      void gate.then(release);
      return [() => db.query(sql), "a PostgreSQL statement"];
    },
  };

  describe.each(["runs at the answer", "begins after it"])("work that %s", (when) => {
    test.each(Object.entries(WORK))("is named once, if it is %s", async (_, prepare) => {
      const ends = await callee();
      const [send, name] = await prepare(ends);
      const [answered, sent] = [deferred(), []];
      const work = () =>
        void sent.push(codeOf(when === "begins after it" ? answered.then(send) : send()));
      const { path, warnings } = await answering(work, enforce);
      answered.resolve();
      await until(() => warnings().length);
      ends.gate.resolve();
      expect(await Promise.all(sent)).toEqual(Array(2).fill(enforce ? "Canceled" : "OK"));
      expect(warnings()).toEqual([
        expect.stringMatching(
          `^"${name}" ${verb} cancelled, .* "GET ${path}/1" .*createBackgroundTasks`,
        ),
      ]);
    });
  });

  const HARMLESS = {
    "a hedge that lost": ({ clientWith }) => {
      const second = (next) => (req) =>
        next(
          req.header.has("grpc-previous-rpc-attempts")
            ? { ...req, message: { ...req.message, text: "won" } }
            : req,
        );
      return clientWith(
        createHedgingInterceptor({ delayMs: 1 }),
        second,
        createClientInterceptor(),
      ).get({});
    },
    "a sibling in all": ({ client }) =>
      codeOf(all(current(), [() => client.get({}), () => Promise.reject(new Error())])),
    "a context that the handler ended": ({ client }) => {
      using ctx = withCancel(current());
      void codeOf(run(ctx, () => client.get({})));
    },
    "detached work": ({ client }) =>
      void codeOf(run(withoutCancel(current()), () => client.get({}))),
    "a request that failed": ({ client }) =>
      void codeOf(client.get({})) ?? Promise.reject(new Error()),
    "a body that is not read": async () => {
      await contextFetch()(await listen(http.createServer((_, res) => res.end("unread"))));
    },
  };

  test.each(Object.entries(HARMLESS))("%s gives no warning", async (_, work) => {
    const ends = await callee();
    const { warnings } = await answering(async () => void (await work(ends)), enforce);
    expect(warnings()).toEqual([]);
  });
});

describe.each([true, false])("with enforce: %s, a warning names", (enforce) => {
  test("a body that is first read after the answer", async () => {
    const url = await listen(http.createServer((_, res) => res.end("late")));
    const responses = [];
    const work = async () => void responses.push(await contextFetch()(`${url}/report`));
    const { warnings } = await answering(work, enforce);
    expect(warnings()).toEqual([]);
    expect(await codeOf(responses[0].text())).toBe(enforce ? "Canceled" : "OK");
    expect(warnings()).toEqual([expect.stringContaining('"GET /report"')]);
  });

  test.each(["transaction", "contextPool"])("a %s between two statements", async (kind) => {
    const [{ db, pool }, gate, ended] = [postgres.open({ max: 2 }), deferred(), []];
    async function byHand(pause) {
      const client = await contextPool(pool).connect();
      try {
        await client.query("BEGIN");
        await pause();
        await client.query("COMMIT");
      } finally {
        client.release();
      }
    }
    const inTransaction = kind === "transaction" ? (pause) => db.transaction(pause) : byHand;
    const work = () =>
      new Promise((answer) => ended.push(codeOf(inTransaction(() => answer() ?? gate))));
    const { warnings } = await answering(work, enforce);
    expect(warnings()).toEqual([expect.stringContaining("a PostgreSQL transaction")]);
    gate.resolve();
    expect(await Promise.all(ended)).toEqual(Array(2).fill(enforce ? "Canceled" : "OK"));
  });

  test("a call that the reader of a message does not await", async () => {
    const [{ client }, { logger, lines }] = [await callee(), captureLog()];
    {
      using ctx = extractHeaders(background(), {}, { enforce, logger });
      void codeOf(run(ctx, () => client[enforce ? "get" : "put"]({})));
    }
    expect(lines).toMatchObject([{ msg: expect.stringMatching(/was cancelled.*message/) }]);
  });
});

test("a retried call with no client interceptor is named too", async () => {
  const client = (await callee()).clientWith(createRetryInterceptor());
  const { warnings } = await answering(() => void codeOf(client.get({})), true);
  expect(warnings()).toEqual([expect.stringContaining('Get" was cancelled')]);
});

test("with no logger it is a warning of the process", async () => {
  const { client } = await callee();
  const { plain } = await hop(everyKind(() => void codeOf(client.get({}))));
  const [[{ message }]] = await Promise.all([once(process, "warning"), plain.unary({})]);
  expect(message).toContain('call of "probe.v1.ProbeService/Unary"');
});

test("a service with no pattern fixed answers as with no library, and is told of each", async () => {
  async function answersOf(library) {
    const { logger, lines } = captureLog();
    const [hold, ticked, jobs, asked] = [deferred(), deferred(), deferred(), []];
    let version = 0;
    const far = await hop(
      everyKind((_, text) => asked.push(text) && hold.then(() => `${text} ${version}`)),
    );
    const client = library ? far.client : far.plain;
    const done = {};
    const fetchMethod = () => (done.refresh = call(client, "serverStream", {}, "cached"));
    const cache = new LRUCache({ max: 1, ttl: 60_000, allowStale: true, fetchMethod });
    cache.set("key", "stale", { start: -1e6 });
    const PATTERNS = {
      unawaited() {
        done.unawaited = call(client, "put", {}, "sent");
      },
      interval() {
        const timer = setInterval(
          () => clearInterval(timer) ?? ticked.resolve(call(client, "get", {}, "tick")),
          1,
        );
      },
      worker() {
        done.job = jobs.then(() => call(client, "unary", {}, "job"));
      },
      cache: () => cache.fetch("key"),
      shared: () => (done.shared ??= call(client, "bidi", {}, "shared")),
    };
    const options = library ? { server: { enforce: false, logger } } : { interceptors: [] };
    const { plain } = await hop(
      everyKind((_, name) => PATTERNS[name]()),
      options,
    );
    const ask = (name, options) => call(plain, "clientStream", options, name);
    const answers = [];
    for (const name of ["unawaited", "interval", "worker", "cache"]) answers.push(await ask(name));
    const leaving = new AbortController();
    const left = codeOf(ask("shared", { signal: leaving.signal }));
    await until(() => asked.includes("shared"));
    const second = ask("shared");
    leaving.abort();
    answers.push(await left);
    jobs.resolve();
    await until(() => asked.length === 5);
    version++;
    hold.resolve();
    answers.push(
      await second,
      ...(await Promise.all([ticked, done.job, done.unawaited, done.refresh])),
      await ask("cache"),
    );
    return { answers, lines };
  }
  const [alone, { answers, lines }] = [await answersOf(false), await answersOf(true)];
  expect(answers).toEqual(alone.answers);
  const named = warningsIn(lines).map((line) => /\/(\w+)"/.exec(line)[1]);
  expect(named.sort()).toEqual(["Get", "Put", "ServerStream", "Unary"]);
  const marked = lines.filter(({ wouldEnd }) => wouldEnd === "canceled");
  expect(marked.map(({ msg }) => msg)).toEqual([
    expect.stringContaining("would have"),
    "call ended",
  ]);
});

/** Answers a request for each of `paths` with a fetch of `target(path)` under way. Gives the warnings. */
async function warningsFor(paths, target = () => "/late") {
  const { logger, lines } = captureLog();
  const fetch = contextFetch(forever);
  const route = ({ url }) => void fetch(target(url)).catch(() => {}) ?? new Response(null);
  const handle = contextHandler(route, { logger });
  for (const path of paths) await handle(new Request(`http://127.0.0.1${path}`));
  return warningsIn(lines);
}
const many = (path) => Array.from({ length: 1100 }, path);

test.each([
  ["/users/alice", () => `/users${newPath()}`],
  ["/repos/alice/site/main", (_, i) => `/repos/${"abc"[i % 3]}${newPath()}${newPath()}`],
])("a route like %s gives few warnings, and leaves room for others", async (name, path) => {
  const warnings = await warningsFor([...many(path), `/other${name}`]);
  expect(warnings.length).toBeLessThan(130);
  expect(warnings.join()).toContain("More paths like this one are not reported");
  expect(warnings.at(-1)).toContain("/other");
});

test("a callee's path with a name in it gives few warnings", async () => {
  const warnings = await warningsFor(
    many(() => "/profile"),
    () => `/people${newPath()}`,
  );
  expect(warnings).toHaveLength(21);
});

// Last, since it uses up what the process may report.
test("callers that choose the paths get no more than a thousand warnings", async () => {
  const paths = many((_, i) => `/any/${[...`${i}`].map((digit) => "abcdefghij"[digit]).join("/")}`);
  const warnings = await warningsFor(paths);
  expect([warnings.length > 600, warnings.length <= 1000]).toEqual([true, true]);
  expect(warnings.at(-1)).toContain("no more are given");
});
