// What a statement that is stopped does to those who wait on its connection, and what it tells them.
import { background, run, withCancel, withTimeout } from "connectrpc-context";
import { contextPool } from "connectrpc-context/pg";
import { Kysely, PostgresDialect, sql } from "kysely";
import Cursor from "pg-cursor";
import QueryStream from "pg-query-stream";
import { describe, expect, test } from "vitest";
import { failure } from "../support/calls.js";
import { SLEEP, usePostgres } from "../support/pg-suite.js";

const { open, notes, running, busy, column } = usePostgres();
const INSERT = "INSERT INTO notes VALUES ('n')";
const SERIES = "SELECT generate_series(1, 1000) AS n";

/** Each reads the rows of `text`, and awaits `between` after the first. */
const READERS = {
  async "a cursor"(pool, text, between) {
    const client = await pool.connect();
    const cursor = client.query(new Cursor(text));
    try {
      await cursor.read(1);
      await between();
      await cursor.read(2000);
    } finally {
      await cursor.close();
      client.release();
    }
  },
  async "a QueryStream"(pool, text, between) {
    const client = await pool.connect();
    const stream = client.query(new QueryStream(text, [], { batchSize: 1 }));
    const closed = new Promise((resolve) => stream.on("close", resolve));
    try {
      for await (const _ of stream) await between();
    } finally {
      await closed;
      client.release();
    }
  },
  async "Kysely's stream"(pool, text, between) {
    const db = new Kysely({ dialect: new PostgresDialect({ pool, cursor: Cursor }) });
    for await (const _ of db
      .selectFrom(sql.raw(`(${text})`).as("t"))
      .selectAll()
      .stream(1))
      await between();
  },
};

describe.each(Object.entries(READERS))("%s whose context ends", (_, read) => {
  test.each(["at once", "after its connection has closed"])(
    "between reads, and goes on %s, settles",
    async (when) => {
      const [{ pool }, ctx] = [open(), withCancel(background())];
      async function between() {
        ctx.cancel();
        if (when !== "at once") await expect.poll(() => pool.totalCount).toBe(0);
        ctx.throwIfDone();
      }
      expect(await failure(run(ctx, () => read(contextPool(pool), SERIES, between)))).toBe(ctx.err);
    },
  );

  test("during a read settles", async () => {
    const [{ pool }, ctx] = [open(), withCancel(background())];
    const error = failure(run(ctx, () => read(contextPool(pool), SLEEP, () => {})));
    await expect
      .poll(() => column("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))
      .toEqual([1]);
    ctx.cancel();
    expect(await error).toBe(ctx.err);
  });
});

describe.each(["transaction()", "a client's transaction", "no transaction"])("in %s", (where) => {
  test.each([
    [`${INSERT}; COMMIT; ${SLEEP}`, "08007", ["n"]],
    [`${INSERT}; /* a /* b */ */ end; ${SLEEP}`, "08007", ["n"]],
    [`${INSERT}; SELECT E'\\''; commit; ${SLEEP}, ''`, "08007", ["n"]],
    [`${INSERT}; ${SLEEP}; COMMIT`, "08007", []],
    [`${INSERT}; ${SLEEP}, '; COMMIT' -- ; COMMIT`, 1, []],
    [`${INSERT}; DO $a$ BEGIN PERFORM pg_sleep(60); END $a$`, 1, []],
  ])("%s is stopped with the code %s", async (text, code, stored) => {
    const [{ db, pool }, ctx] = [open(), withCancel(background())];
    async function send() {
      if (where === "transaction()")
        return await db.transaction(() => db.query(text).catch(() => {}));
      if (where === "no transaction") return await db.query(text);
      const client = await contextPool(pool).connect();
      await client.query("BEGIN");
      await client.query(text).finally(() => client.release());
    }
    const error = failure(run(ctx, send));
    await expect
      .poll(() => column("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))
      .toEqual([1]);
    ctx.cancel();
    await expect.poll(busy).toEqual([]);
    expect([(await error).code, await notes()]).toEqual([code, stored]);
  });
});

describe.each(["the one that took it", "another"])("a shared client goes on when %s", (who) => {
  test.each(["running", "waiting", "refused"])(
    "has a statement that is %s stopped",
    async (state) => {
      const { pool } = open();
      const [ctx, other] = [withCancel(background()), withCancel(background())];
      const client = await run(who === "another" ? other : ctx, () => contextPool(pool).connect());
      const send = (by, text) => run(by, () => client.query(text));
      await send(other, "SET application_name = tested; SET work_mem = '7MB'");
      const blocker = withCancel(background());
      const blocked = state === "waiting" && failure(send(blocker, SLEEP));
      if (state === "refused") ctx.cancel();
      const error = failure(send(ctx, state === "running" ? SLEEP : INSERT));
      const next = send(other, "SELECT pg_sleep(0.05), current_setting('work_mem') AS memory");
      if (state !== "refused") await running();
      ctx.cancel();
      expect(await error).toBe(ctx.err);
      blocker.cancel();
      expect([(await next).rows[0].memory, await notes()]).toEqual(["7MB", []]);
      await blocked;
      client.release();
      await expect.poll(() => pool.totalCount).toBe(0);
    },
  );
});

test("on a shared client, no cancel request hits a later statement", async () => {
  const client = await contextPool(open().pool).connect();
  for (let round = 0; round < 60; round++) {
    const racing = run(withTimeout(background(), 1 + (round % 4)), () =>
      client.query("SELECT pg_sleep(0.002)"),
    );
    const [, bystander] = await Promise.allSettled([
      racing,
      client.query("SELECT pg_sleep(0.005)"),
    ]);
    expect(bystander.reason).toBeUndefined();
  }
  client.release();
});

describe.each(["db.query", "a client"])("a read-only transaction through %s", (through) => {
  async function nested(begin, statement) {
    const { db, pool } = open();
    const ending = db.transaction(async () => {
      await db.query(INSERT);
      const client = through === "a client" ? await contextPool(pool).connect() : db;
      try {
        for (const text of [...begin, statement]) await client.query(text);
        // Other work beside it is not read-only.
        await contextPool(pool).query(INSERT);
        await client.query("COMMIT");
      } finally {
        client.release?.();
      }
      await db.query(INSERT);
    });
    return [await ending.catch(({ code }) => code), (await notes()).length];
  }

  test.each([
    [["BEGIN READ ONLY"]],
    [["start transaction isolation level read committed, read only"]],
    [["BEGIN", "SET TRANSACTION READ ONLY"]],
  ])("begun with %j cannot write, and leaves the outer one able to", async (begin) => {
    expect([await nested(begin, INSERT), await nested(begin, "SELECT 1")]).toEqual([
      ["25006", 0],
      [undefined, 3],
    ]);
  });
});
