import { execFile } from "node:child_process";
import { createRequire } from "node:module";
import net from "node:net";
import { promisify } from "node:util";
import { Code } from "@connectrpc/connect";
import {
  all,
  background,
  createBackgroundTasks,
  current,
  run,
  sleep,
  withCancel,
  withoutCancel,
  withTimeout,
} from "connectrpc-context";
import { kTransaction } from "connectrpc-context/keys";
import { createDatabase } from "connectrpc-context/pg";
import pg from "pg";
import oldest from "pg-oldest";
import { describe, expect, test } from "vitest";
import { deferred, failure, forever } from "../support/calls.js";
import { expiring, manualClock, until } from "../support/clock.js";
import { naming } from "../support/errors.js";
import { BUSY, isCancel, isReady, SLEEP, usePostgres } from "../support/pg-suite.js";

const { server, admin, column, notes, busy, running, held, expectStopped, open, proxy } =
  usePostgres();

describe("query", () => {
  test("keeps values as text, and passes errors on", async () => {
    const { db, add } = open();
    expect(await add("'); DROP TABLE notes; --")).toMatchObject({ rowCount: 1, command: "INSERT" });
    expect((await failure(db.query("SELECT nothing"))).code).toBe("42703");
    expect((await db.query("SELECT text FROM notes")).rows).toEqual([
      { text: "'); DROP TABLE notes; --" },
    ]);
  });

  test.each(["TCP", "a Unix socket"])(
    "stops on the server, over %s, with the pool exhausted",
    async (over) => {
      const { db } = open(over === "TCP" ? {} : { host: server().socketFolder });
      const ctx = withCancel(background());
      const error = failure(run(ctx, () => db.query(SLEEP)));
      // The server answers a stopped statement a moment before it shows the session as idle.
      const asleep = () => column(`SELECT query ${BUSY} AND wait_event = 'PgSleep'`);
      await expect.poll(asleep).toEqual([SLEEP]);
      const queued = db.query("SELECT 1 AS one");
      ctx.cancel();
      expect(await error).toBe(ctx.err);
      expect([(await queued).rows, await asleep()]).toEqual([[{ one: 1 }], []]);
      await expect.poll(busy).toEqual([]);
    },
  );

  test("gives up while it waits for a connection, and then never runs", async () => {
    const { pool, add, db } = open();
    const taken = await pool.connect();
    const ctx = withTimeout(background(), 20);
    expect(await failure(add("late", ctx))).toBe(ctx.err);
    expect(await failure(db.transaction(() => add("late"), ctx))).toBe(ctx.err);
    taken.release();
    await add("next");
    expect(await notes()).toEqual(["next"]);
  });

  test("is stopped even if the first cancel request overtakes it", async () => {
    const [ctx, overtaken, arrived] = [withCancel(background()), deferred(), deferred()];
    const { port } = await proxy((bytes) => {
      if (isCancel(bytes)) sleep(background(), 10).then(overtaken.resolve);
      if (bytes.includes(SLEEP)) return ctx.cancel() ?? overtaken.then(arrived.resolve);
    });
    const { db, pool } = open({ port });
    expect(await failure(db.query(SLEEP, [], ctx))).toBe(ctx.err);
    await arrived;
    await expect.poll(async () => [pool.totalCount, await busy()]).toEqual([0, []]);
  });

  test("a cancel request that comes late hits no later statement", async () => {
    const deliver = deferred();
    const { db } = open(await proxy((bytes) => (isCancel(bytes) ? deliver : undefined)));
    const ctx = withCancel(background());
    const [one, two] = [await held(1), await held(2, "pg_sleep(0.3)")];
    const first = failure(db.query(one.sql, [], ctx));
    await running(one.sql);
    ctx.cancel();
    await one.release();
    const later = db.query(two.sql);
    await running(two.sql);
    deliver.resolve();
    await two.release();
    expect([await first, (await later).rowCount]).toEqual([ctx.err, 1]);
  });

  test("in a loop of races, no cancel request hits a bystander", async () => {
    const { db } = open({ max: 2 });
    const outcomes = new Set();
    const race = async (i) => {
      // The first is sure to win, however slow the machine is.
      const ctx = withTimeout(background(), i === 0 ? Infinity : 1 + (i % 12));
      outcomes.add(
        await db.query("SELECT pg_sleep(0.003)", [], ctx).then(
          () => "won",
          (error) => (error === ctx.err ? "lost" : error),
        ),
      );
      expect((await db.query("SELECT pg_sleep(0.003), $1::int AS i", [i])).rows[0].i).toBe(i);
    };
    await all(
      background(),
      Array.from({ length: 300 }, (_, i) => () => race(i)),
      { limit: 2 },
    );
    expect(outcomes).toEqual(new Set(["won", "lost"]));
  });

  test("a connection that a bare BEGIN left in a transaction is not reused", async () => {
    const { db, add } = open();
    await db.query("BEGIN");
    await add("kept");
    expect(await notes()).toEqual(["kept"]);
  });
});

describe("transaction", () => {
  test("is joined at any depth, by nested ones and in parallel, and commits", async () => {
    const { db, add, pool } = open();
    const result = await db.transaction(async (ctx) => {
      await db.transaction(() => all(current(), [() => add("a"), () => add("b")]));
      await ctx.value(kTransaction).query("INSERT INTO notes VALUES ('c')");
      return notes();
    });
    expect([result, await notes(), pool.idleCount]).toEqual([[], ["a", "b", "c"], 1]);
  });

  test("rolls back on an error, and keeps its connection", async () => {
    const { db, add, pool } = open();
    const error = new Error("boom");
    expect(await failure(db.transaction(() => add("a").then(() => Promise.reject(error))))).toBe(
      error,
    );
    expect([await notes(), pool.idleCount]).toEqual([[], 1]);
  });

  test.each([
    ["one of its statements failed", (db) => db.query("SELECT nothing").catch(() => {})],
    ["a nested transaction failed", (db) => db.transaction(() => JSON.parse("{")).catch(() => {})],
    ["a nested transaction was not awaited", (db) => void db.transaction(forever)],
    [
      "a statement was cancelled",
      (db) => {
        const ctx = withCancel(current());
        return Promise.all([failure(db.query(SLEEP, [], ctx)), running().then(ctx.cancel)]);
      },
    ],
  ])("does not pass for committed when %s", async (why, step) => {
    const { db, add } = open();
    await expect(db.transaction(() => add("a").then(() => step(db)))).rejects.toThrow(
      `rolled back: ${why}`,
    );
    expect(await notes()).toEqual([]);
  });

  test.each([
    ["runs a statement", (db) => db.query(SLEEP)],
    ["ignores it", forever],
  ])("rolls back when the context ends and its body %s", async (_, step) => {
    const { db, add } = open();
    const ctx = withCancel(background());
    const added = deferred();
    const error = failure(
      db.transaction(() => add("a").then(() => added.resolve() ?? step(db)), ctx),
    );
    await added;
    if (step !== forever) await running();
    ctx.cancel();
    expect(await error).toBe(ctx.err);
    await add("next");
    expect(await notes()).toEqual(["next"]);
  });

  test("a statement that gives up while it waits its turn stops no running one, and fails the whole", async () => {
    const { db, add } = open();
    let slow;
    const body = async (ctx) => {
      await add("first");
      slow = db.query("SELECT pg_sleep(0.1)");
      expect((await failure(add("dropped", withTimeout(ctx, 10)))).code).toBe(
        Code.DeadlineExceeded,
      );
    };
    await expect(db.transaction(body)).rejects.toThrow("one of its statements failed");
    expect([(await slow).rowCount, await notes()]).toEqual([1, []]);
  });

  test.each([
    ["INSERT INTO notes VALUES ('a')", "done", ["a"]],
    ["INSERT INTO once VALUES (1), (1)", "23505", []],
  ])("a COMMIT already sent gives its true outcome (%#)", async (sql, outcome, kept) => {
    const ctx = withCancel(background());
    const { db } = open(
      await proxy((bytes) => (bytes.includes("COMMIT") ? ctx.cancel() : undefined)),
    );
    const body = () => db.query(`CREATE TEMP TABLE once (n int UNIQUE INITIALLY DEFERRED); ${sql}`);
    const result = await db.transaction(body, ctx).then(
      () => "done",
      (error) => error.code,
    );
    expect([result, ctx.err.code, await notes()]).toEqual([outcome, Code.Canceled, kept]);
  });

  test("is not joined by a background task or another pool, and is refused once finished", async () => {
    const [{ db, add }, other] = [open({ max: 2 }), open()];
    const tasks = createBackgroundTasks();
    let leaked;
    await failure(
      db.transaction(async (ctx) => {
        leaked = ctx;
        tasks.start(() => add("task"));
        await other.add("other");
        await other.db.transaction(() => add("inner"));
        await tasks.drain(ctx);
        throw new Error("undo");
      }),
    );
    await expect(add("late", leaked)).rejects.toThrow("the transaction has finished");
    await expect(db.transaction(() => {}, leaked)).rejects.toThrow("the transaction has finished");
    expect(await notes()).toEqual(["other", "task"]);
  });

  test.each([
    ["killed", true],
    ["killed", false],
    ["cut off", true],
    ["cut off", false],
  ])(
    "fails and leaks nothing when its server is %s (in a statement: %s)",
    async (how, inStatement) => {
      const { port, cut } = await proxy(() => {});
      const { db, add } = open({ port });
      const die = () =>
        how === "killed" ? column(`SELECT pg_terminate_backend(pid, 5000) ${BUSY}`) : cut();
      const body = async () => {
        await add("lost");
        const { sql, release } = await held(1);
        const dying = (inStatement ? running(sql).then(die) : Promise.resolve(die())).then(release);
        await Promise.all([inStatement && db.query(sql), dying]);
      };
      await expect(db.transaction(body)).rejects.toThrow(/terminat|lost|ECONNRESET|EPIPE/i);
      await add("next");
      expect(await notes()).toEqual(["next"]);
    },
  );
});

const SLOW_INSERT = "INSERT INTO notes SELECT 'b' FROM pg_sleep(60)";
/** Like `running`, and it leaves a manual clock where it is. */
const isRunning = (sql) => until(async () => (await busy()).includes(sql));

describe.each([
  ["the newest pg", pg],
  ["the oldest pg", oldest],
])("with %s", (_, driver) => {
  test.each([
    ["a value that cannot be serialised", (db) => db.query("SELECT $1::json", [{ id: 1n }])],
    ["values that are no array", (db) => db.query("SELECT $1", "one")],
    ["a context that had ended", (db) => db.query("SELECT 1", [], withTimeout(current(), 0))],
    ["a type parser that throws", (db) => db.query("SELECT now()")],
    ["query_timeout", (db) => expiring(() => db.query(SLOW_INSERT), isRunning(SLOW_INSERT))],
  ])("a statement that is rejected for %s fails its transaction", async (_, reject) => {
    const getTypeParser = (oid) => (oid === 1184 ? () => JSON.parse("{") : String);
    const { db, add } = open({ query_timeout: 5000, types: { getTypeParser } }, driver);
    const body = () => add("a").then(() => failure(reject(db)));
    await expect(db.transaction(body)).rejects.toThrow("the transaction was rolled back");
    await add("next");
    expect(await notes()).toEqual(["next"]);
  });

  test("query_timeout stops the statement on the server", async () => {
    const { db } = open({ query_timeout: 5000 }, driver);
    await expect(expiring(() => db.query(SLEEP), isRunning(SLEEP))).rejects.toThrow(
      "Query read timeout",
    );
    await expect.poll(busy).toEqual([]);
  });

  test("a COMMIT that is slower than query_timeout gives its true outcome", async () => {
    const clock = manualClock();
    const slowCommit = async (bytes) =>
      void (bytes.includes("COMMIT") && (await clock.advance(600)));
    const { db, add } = open({ ...(await proxy(slowCommit)), query_timeout: 500 }, driver);
    await db.transaction(() => add("a"));
    expect(await notes()).toEqual(["a"]);
  });

  test("a FATAL in the same read as a new connection's ready message is an error", async () => {
    const fields = Buffer.from("SFATAL\0C57P01\0Mterminating connection\0\0");
    const fatal = Buffer.concat([Buffer.from([69, 0, 0, 0, fields.length + 4]), fields]);
    const addFatal = (bytes) => (isReady(bytes) ? Buffer.concat([bytes, fatal]) : undefined);
    const { db } = open(await proxy(() => {}, addFatal), driver);
    expect((await failure(db.query("SELECT 1"))).code).toBe("57P01");
    expect((await failure(db.transaction(() => {}))).code).toBe("57P01");
  });

  test.each([
    ["a socket that connects elsewhere", (socket) => socket],
    ["a tunnel", (socket) => Object.defineProperty(socket, "remoteAddress", { value: undefined })],
    ["a socket that goes to each of two servers in turn", (socket) => socket, true],
  ])("the cancel request follows %s", async (_, disguise, inTurn) => {
    const other = await proxy(forever);
    let made = 0;
    function stream() {
      const socket = new net.Socket();
      const port = inTurn && made++ > 0 ? other.port : server().config.port;
      socket.connect = socket.connect.bind(socket, port, "127.0.0.1", undefined);
      return disguise(socket);
    }
    const { db } = open({ port: other.port, stream }, driver);
    await expectStopped(db);
  });
});

describe("work that runs after its transaction", () => {
  /** Gives the context of a transaction that is over, as is the call that it was in. */
  async function after(db, end) {
    const request = withCancel(background());
    let leaked;
    function body(ctx) {
      leaked = ctx;
      end();
    }
    await db.transaction(body, request).catch(() => {});
    request.cancel();
    return leaked;
  }

  test("has committed is told to use withoutCancel, which works", async () => {
    const { db, add } = open();
    const ctx = await after(db, () => {});
    await expect(add("late", ctx)).rejects.toThrow("withoutCancel");
    await add("one", withoutCancel(ctx));
    await db.transaction(() => add("two"), withTimeout(withoutCancel(ctx), 9000));
    expect(await notes()).toEqual(["one", "two"]);
  });

  test("has failed is told to use a background task, which works", async () => {
    const { db, add } = open();
    const ctx = await after(db, () => JSON.parse("{"));
    for (const late of [ctx, withoutCancel(ctx)]) {
      await expect(add("late", late)).rejects.toThrow("createBackgroundTasks");
    }
    const tasks = createBackgroundTasks();
    tasks.start(() => add("task"), { parent: ctx });
    await tasks.drain(background());
    expect(await notes()).toEqual(["task"]);
  });
});

test("another copy of the library does not step out of a transaction unseen", async () => {
  const other = createRequire(import.meta.url)("../../dist/pg.cjs");
  const { db, pool } = open();
  await db.transaction(async () => {
    await expect(other.createDatabase(pool).query("SELECT 1")).rejects.toThrow("another copy");
    expect((await other.createDatabase(open().pool).query("SELECT 1")).rowCount).toBe(1);
  });
});

test("createDatabase refuses what is no pool", () => {
  expect(() => createDatabase(admin())).toThrow(naming("pool"));
});

test("the example on PostgreSQL runs", async () => {
  const { host, port, user, password } = server().config;
  const env = { ...process.env, DATABASE_URL: `postgres://${user}:${password}@${host}:${port}` };
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ["--import", "tsx", "examples/stock/main.ts"],
    { env },
  );
  expect(stdout.trim().split("\n")).toEqual([
    "no token: [unauthenticated] unknown token",
    "3 calls at once for 2 lamps: 2 reserved, 1 refused",
    "reservations: lamp for clerk, lamp for clerk",
  ]);
});
