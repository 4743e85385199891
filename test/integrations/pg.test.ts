import { execFile } from "node:child_process";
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
  withTimeout,
} from "connectrpc-context";
import { kTransaction } from "connectrpc-context/keys";
import { createDatabase } from "connectrpc-context/pg";
import pg from "pg";
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { deferred, failure, forever } from "../support/calls.js";
import { startPostgres } from "../support/postgres.js";
import { listen } from "../support/servers.js";

let server;
let admin;

beforeAll(async () => {
  server = await startPostgres();
  admin = new pg.Client(server.config);
  await admin.connect();
  await admin.query("CREATE TABLE notes (text text)");
});
beforeEach(() => admin.query("TRUNCATE notes"));
afterAll(async () => {
  await admin?.end();
  await server?.stop();
});

const column = async (sql) => (await admin.query({ text: sql, rowMode: "array" })).rows.flat();
const notes = () => column("SELECT text FROM notes ORDER BY 1");
const BUSY = "FROM pg_stat_activity WHERE application_name = 'tested' AND state <> 'idle'";
const busy = () => column(`SELECT query ${BUSY}`);
const SLEEP = "SELECT pg_sleep(60)";
const running = (sql = SLEEP) => expect.poll(busy).toEqual([sql]);

/** A database whose test fails if it leaves a connection out of the pool, busy or in a transaction. */
function open(config) {
  const pool = new pg.Pool({ ...server.config, application_name: "tested", max: 1, ...config });
  pool.on("error", () => {});
  onTestFinished(async () => {
    const state = async () => [pool.totalCount - pool.idleCount, pool.waitingCount, await busy()];
    const patience = withTimeout(background(), 10_000);
    while (JSON.stringify(await state()) !== "[0,0,[]]") await sleep(patience, 5);
    await pool.end();
  });
  const db = createDatabase(pool);
  return { db, pool, add: (text, ctx) => db.query("INSERT INTO notes VALUES ($1)", [text], ctx) };
}

/** A proxy to the server that lets `hold(bytes)` delay what a client sends. */
async function proxy(hold) {
  const sockets = new Set();
  const relay = net.createServer({ allowHalfOpen: true }, async (client) => {
    const upstream = net.connect(server.config.port, "127.0.0.1");
    for (const socket of [client, upstream]) sockets.add(socket.on("error", () => {}));
    upstream.pipe(client);
    try {
      for await (const bytes of client) upstream.write((await hold(bytes)) ?? bytes);
    } catch {}
    upstream.end();
  });
  const cut = () => {
    for (const socket of sockets) socket.destroy();
  };
  return { port: +new URL(await listen(relay)).port, cut };
}
const isCancel = (bytes) => bytes.length === 16 && bytes.readInt32BE(4) === 80877102;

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
      const { db } = open(over === "TCP" ? {} : { host: server.socketFolder });
      const ctx = withCancel(background());
      const error = failure(run(ctx, () => db.query(SLEEP)));
      await running();
      const queued = db.query("SELECT 1 AS one");
      ctx.cancel();
      expect(await error).toBe(ctx.err);
      expect([(await queued).rows, await busy()]).toEqual([[{ one: 1 }], []]);
    },
  );

  test("gives up while it waits for a connection, and then never runs", async () => {
    const { pool, add, db } = open();
    const held = await pool.connect();
    const ctx = withTimeout(background(), 20);
    expect(await failure(add("late", ctx))).toBe(ctx.err);
    expect(await failure(db.transaction(() => add("late"), ctx))).toBe(ctx.err);
    held.release();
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
    const first = failure(db.query("SELECT pg_sleep(0.2)", [], ctx));
    await running("SELECT pg_sleep(0.2)");
    ctx.cancel();
    const later = db.query("SELECT pg_sleep(0.3)");
    await running("SELECT pg_sleep(0.3)");
    deliver.resolve();
    expect([await first, (await later).rowCount]).toEqual([ctx.err, 1]);
  });

  test("in a loop of races, no cancel request hits a bystander", async () => {
    const { db } = open({ max: 2 });
    const outcomes = new Set();
    const race = async (i) => {
      const ctx = withTimeout(background(), 1 + (i % 12));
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
      (db) => db.query(SLEEP, [], withTimeout(current(), 50)).catch(() => {}),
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

  test("a statement that gives up while it waits its turn stops no other", async () => {
    const { db, add } = open();
    await db.transaction(async (ctx) => {
      const slow = db.query("SELECT pg_sleep(0.1)");
      expect((await failure(add("dropped", withTimeout(ctx, 10)))).code).toBe(
        Code.DeadlineExceeded,
      );
      await Promise.all([slow, add("kept")]);
    });
    expect(await notes()).toEqual(["kept"]);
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
        const sql = "SELECT pg_sleep(0.5)";
        await (inStatement ? Promise.all([db.query(sql), running(sql).then(die)]) : die());
      };
      await expect(db.transaction(body)).rejects.toThrow(/terminat|lost|ECONNRESET|EPIPE/i);
      await add("next");
      expect(await notes()).toEqual(["next"]);
    },
  );
});

test("createDatabase refuses what is no pool", () => {
  expect(() => createDatabase(admin)).toThrow("pool must be a pg.Pool");
});

test("the example on PostgreSQL runs", async () => {
  const { host, port, user, password } = server.config;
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
