import { once } from "node:events";
import { promisify } from "node:util";
import {
  background,
  current,
  getRequestId,
  run,
  withCancel,
  withRequestId,
  withTimeout,
} from "connectrpc-context";
import { contextPool, createDatabase } from "connectrpc-context/pg";
import { drizzle } from "drizzle-orm/node-postgres";
import { Kysely, PostgresDialect } from "kysely";
import pg from "pg";
import Cursor from "pg-cursor";
import oldest from "pg-oldest";
import QueryStream from "pg-query-stream";
import { describe, expect, test, vi } from "vitest";
import { collect, deferred, failure } from "../support/calls.js";
import { naming } from "../support/errors.js";
import { testOrm } from "../support/orm-suite.js";
import { ORMS } from "../support/orms.js";
import { SLEEP, usePostgres } from "../support/pg-suite.js";

const postgres = usePostgres();
const { open, notes, running, busy, column } = postgres;

describe.each(Object.entries(ORMS))("%s", (_, create) => testOrm(create, postgres));

const ONE = "SELECT $1::int AS n";
const SERIES = "SELECT generate_series(1, 5) AS n";
const rowsOf = async (result) => (await result).rows;

async function withClient(pool, use) {
  const client = await pool.connect();
  try {
    return await use(client);
  } finally {
    client.release();
  }
}

/** Forms of `query` that a pool and a client both take. */
const QUERIES = {
  "text and values": (on) => rowsOf(on.query(ONE, [1])),
  "a config object": (on) => rowsOf(on.query({ text: ONE, values: [1], rowMode: "array" })),
  "a config object and values": (on) => rowsOf(on.query({ text: ONE, query_timeout: 9000 }, [1])),
  "a config object with getters": (on) => {
    class Template {
      values = [1];
      get text() {
        return ONE;
      }
    }
    return rowsOf(on.query(new Template()));
  },
  "a named statement": async (on) => {
    await on.query({ name: "one", text: ONE }, [1]);
    return rowsOf(on.query({ name: "one" }, [2]));
  },
  "type parsers": (on) =>
    rowsOf(on.query({ text: ONE, values: [1], types: { getTypeParser: () => (n) => `n${n}` } })),
  "several statements": async (on) => (await on.query("SELECT 1; SELECT 2")).map((r) => r.rows),
  "a callback": (on) => rowsOf(promisify(on.query.bind(on))(SERIES)),
  "values and a callback": (on) => rowsOf(promisify(on.query.bind(on))(ONE, [1])),
};

const FORMS = {
  ...QUERIES,
  ...Object.fromEntries(
    Object.entries(QUERIES).map(([name, use]) => [
      `a client, ${name}`,
      (pool) => withClient(pool, use),
    ]),
  ),
  "a Query and a callback": (pool, driver) =>
    withClient(pool, (client) =>
      rowsOf(promisify(client.query.bind(client))(new driver.Query(SERIES))),
    ),
  "a callback in the config": (pool) =>
    withClient(pool, (client) =>
      rowsOf(promisify((callback) => client.query({ text: SERIES, callback }))()),
    ),
  "connect with a callback": (pool) =>
    new Promise((resolve) =>
      pool.connect((_, client, done) =>
        client.query(SERIES, (_, { rows }) => done() ?? resolve(rows)),
      ),
    ),
  "a cursor that is closed early": (pool) =>
    withClient(pool, async (client) => {
      const cursor = client.query(new Cursor(SERIES));
      const rows = await cursor.read(2);
      await cursor.close();
      return [rows, await rowsOf(client.query(ONE, [1]))];
    }),
  "a stream": (pool) =>
    withClient(pool, (client) => collect(client.query(new QueryStream(SERIES)))),
  "a client's own methods and events": (pool) =>
    withClient(pool, async (client) => {
      const notice = once(client, "notice");
      await client.query("DO $$ BEGIN RAISE NOTICE 'hello'; END $$");
      return [client.escapeLiteral("'"), (await notice)[0].message];
    }),
};

const FAILURES = {
  "an error of the server": (on) => on.query("SELECT nothing"),
  "an error in a callback": (on) => promisify(on.query.bind(on))("SELECT nothing"),
  "a cursor's error": (on) => on.query(new Cursor("SELECT nothing")).read(1),
  "a name used twice": (on) =>
    on.query({ name: "a", text: "SELECT 1" }).then(() => on.query({ name: "a", text: "SELECT 2" })),
};

describe.each([
  ["the newest pg", pg],
  ["the oldest pg", oldest],
])("with %s, as on a plain pool", (_, driver) => {
  test.each(Object.entries(FORMS))("%s", async (_, use) => {
    const expected = await use(open({}, driver).pool, driver);
    const [alone, joined] = [open({}, driver), open({}, driver)];
    expect(await use(contextPool(alone.pool), driver)).toEqual(expected);
    expect(await joined.db.transaction(() => use(contextPool(joined.pool), driver))).toEqual(
      expected,
    );
  });

  test.each(Object.entries(FAILURES))("%s, after which the client works", async (_, fail) => {
    const use = async (client) => [
      (await failure(fail(client))).message,
      await rowsOf(client.query(ONE, [1])),
    ];
    const expected = await withClient(open({}, driver).pool, use);
    expect(await withClient(contextPool(open({}, driver).pool), use)).toEqual(expected);
  });
});

test("it is a pool, with the pool's counts and events, and can be wrapped again", async () => {
  const { pool } = open();
  const view = contextPool(contextPool(pool));
  const acquired = once(view, "acquire");
  const client = await view.connect();
  expect([view instanceof pg.Pool, client instanceof pg.Client, view.totalCount]).toEqual([
    true,
    true,
    1,
  ]);
  client.release();
  expect([view.idleCount, (await acquired).length]).toEqual([1, 1]);
  expect(() => client.release()).toThrow("released");
  await expect(client.query("SELECT 1")).rejects.toThrow("released");
  const body = () => view.query("INSERT INTO notes VALUES ('a')").then(() => JSON.parse("{"));
  await failure(createDatabase(view).transaction(body));
  expect(await notes()).toEqual([]);
  expect(() => contextPool({})).toThrow(naming("pool"));
});

test("the pool takes a Query too", async () => {
  const [plain, view] = [open().pool, contextPool(open().pool)];
  const rows = (pool) => rowsOf(pool.query(new pg.Query(SERIES)));
  expect(await rows(view)).toEqual(await rows(plain));
});

test("a callback runs under its own caller's context, and gets its error", async () => {
  const view = contextPool(open().pool);
  const ask = (ctx) =>
    new Promise((resolve) =>
      run(ctx, () => view.query("SELECT 1", (error) => resolve([getRequestId(), error]))),
    );
  const contexts = ["a", "b", "c"].map((id, i) =>
    withTimeout(withRequestId(background(), id), i * 9000),
  );
  expect(await Promise.all(contexts.map(ask))).toEqual([
    ["a", contexts[0].err],
    ["b", undefined],
    ["c", undefined],
  ]);
});

test.each(["has ended", "ends during a read", "ends between reads"])(
  "a cursor whose context %s fails with its error",
  async (when) => {
    const client = await contextPool(open().pool).connect();
    const ctx = withCancel(background());
    if (when === "has ended") ctx.cancel();
    const text = when === "ends during a read" ? SLEEP : SERIES;
    const cursor = run(ctx, () => client.query(new Cursor(text)));
    const failed = once(cursor, "error");
    const first = cursor.read(1).catch(() => {});
    await (when === "ends during a read" ? running() : first);
    ctx.cancel();
    expect([await failed, await failure(cursor.read(1))]).toEqual([[ctx.err], ctx.err]);
    await expect.poll(busy).toEqual([]);
    client.release();
  },
);

test("a connection whose statement was refused is closed, with the lock that it could not free", async () => {
  const view = contextPool(open().pool);
  const ctx = withCancel(background());
  const work = async (client) => {
    await client.query("SELECT pg_advisory_lock(1)");
    ctx.cancel();
    await client.query("SELECT pg_advisory_unlock(1)");
  };
  expect(await failure(run(ctx, () => withClient(view, work)))).toBe(ctx.err);
  await expect.poll(() => column("SELECT 1 FROM pg_locks WHERE locktype = 'advisory'")).toEqual([]);
});

test("a client that listens outlives the context that it was connected under", async () => {
  const view = contextPool(open().pool);
  const ctx = withCancel(background());
  const client = await run(ctx, () => view.connect());
  await run(ctx, () => client.query("LISTEN news"));
  ctx.cancel();
  const [[{ payload }]] = await Promise.all([
    once(client, "notification"),
    column("NOTIFY news, 'a'"),
  ]);
  client.release(true);
  expect([payload, view.totalCount]).toEqual(["a", 0]);
});

test("a client that is released in a transaction is not reused", async () => {
  const view = contextPool(open().pool);
  await withClient(view, (client) => client.query("BEGIN; INSERT INTO notes VALUES ('lost')"));
  await view.query("INSERT INTO notes VALUES ('kept')");
  expect(await notes()).toEqual(["kept"]);
});

test("an error of the driver's own fails a transaction, and a savepoint recovers from it", async () => {
  const view = contextPool(open().pool);
  const attempt = (recover) => async (client) => {
    await client.query("BEGIN; INSERT INTO notes VALUES ('a'); SAVEPOINT one");
    await failure(client.query("SELECT $1::json", [{ id: 1n }]));
    if (recover) await client.query("ROLLBACK TO one");
    await client.query("/* done */ commit");
  };
  await expect(withClient(view, attempt(false))).rejects.toThrow("rolled back");
  await withClient(view, attempt(true));
  expect(await notes()).toEqual(["a"]);
});

describe("inside transaction()", () => {
  test.each([false, true])(
    "Drizzle's savepoint undoes no other work (beside: %s)",
    async (beside) => {
      const { db, pool, add } = open();
      const orm = ORMS.Drizzle(contextPool(pool));
      const undone = async (inner) => {
        await inner.add("undone");
        if (beside) await add("beside");
        throw new Error("undo");
      };
      const body = () =>
        orm.transaction((tx) => tx.add("a").then(() => failure(tx.transaction(undone))));
      const [{ reason }] = await Promise.allSettled([db.transaction(body)]);
      expect([reason?.message, await notes()]).toEqual(
        beside ? [expect.stringContaining("undid statements"), []] : [undefined, ["a"]],
      );
    },
  );

  test("an isolation level that comes too late is refused", async () => {
    const { db, pool, add } = open();
    const orm = drizzle(contextPool(pool));
    const body = () =>
      add("a").then(() => orm.transaction(() => {}, { isolationLevel: "serializable" }));
    expect((await failure(db.transaction(body))).cause.code).toBe("25001");
  });

  test.each(["COMMIT", "-- a\nEND WORK;", "COMMIT AND CHAIN", "COMMIT; SELECT 1", "BEGIN; COMMIT"])(
    "%j does not commit the outer transaction",
    async (text) => {
      const { db, pool, add } = open();
      const body = async () => {
        await add("a");
        await Promise.allSettled([contextPool(pool).query(text)]);
        throw new Error("undo");
      };
      await failure(db.transaction(body));
      expect(await notes()).toEqual([]);
    },
  );

  test("a COMMIT hidden behind another statement is reported, and nothing more runs", async () => {
    const { db, pool, add } = open();
    const body = () =>
      failure(contextPool(pool).query("SELECT 1; COMMIT")).then(() => failure(add("b")));
    await expect(db.transaction(body)).rejects.toMatchObject({ code: "08007" });
    expect(await notes()).toEqual([]);
  });

  test("an ORM's transaction that is not awaited fails it", async () => {
    const { db, pool } = open();
    const [added, resume, inner] = [deferred(), deferred(), deferred()];
    const orm = ORMS.Kysely(contextPool(pool));
    const body = () => {
      inner.resolve(
        failure(orm.transaction((tx) => tx.add("a").then(() => added.resolve() ?? resume))),
      );
      return added;
    };
    await expect(db.transaction(body)).rejects.toThrow("was not awaited");
    resume.resolve();
    expect([(await inner).message, await notes()]).toEqual([
      expect.stringContaining("has finished"),
      [],
    ]);
  });
});

test("Kysely sets a connection up once, and streams through a cursor", async () => {
  const onCreateConnection = vi.fn();
  const dialect = new PostgresDialect({
    pool: contextPool(open().pool),
    cursor: Cursor,
    onCreateConnection,
  });
  const orm = new Kysely({ dialect });
  await orm
    .insertInto("notes")
    .values([{ text: "a" }, { text: "b" }])
    .execute();
  const rows = await run(withCancel(current()), () =>
    collect(orm.selectFrom("notes").selectAll().stream(1)),
  );
  expect([rows.length, onCreateConnection.mock.calls.length]).toEqual([2, 1]);
});
