// A statement runs under the context that it was given, however it is written and whenever it starts.
import { background, run, withCancel } from "connectrpc-context";
import { contextPool } from "connectrpc-context/pg";
import { sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import { Kysely, sql as kyselySql, PostgresDialect } from "kysely";
import { describe, expect, test } from "vitest";
import { testForms } from "../support/orm-suite.js";
import { notesTable } from "../support/orms.js";
import { usePostgres } from "../support/pg-suite.js";

const postgres = usePostgres();

describe("Drizzle", () =>
  testForms(drizzle, postgres, {
    builder: (db, text) => db.insert(notesTable).values({ text }),
    returning: (db, text) => db.insert(notesTable).values({ text }).returning(),
    execute: (db, text) => db.insert(notesTable).values({ text }).execute(),
    prepared: (db, text) => db.insert(notesTable).values({ text }).prepare("").execute(),
    raw: (db, text) => db.execute(sql`INSERT INTO notes VALUES (${text})`),
    transaction: (db, text) => db.transaction((tx) => tx.insert(notesTable).values({ text })),
  }));

describe("Kysely", () =>
  testForms((pool) => new Kysely({ dialect: new PostgresDialect({ pool }) }), postgres, {
    builder: (db, text) => db.insertInto("notes").values({ text }).execute(),
    raw: (db, text) => kyselySql`INSERT INTO notes VALUES (${text})`.execute(db),
    transaction: (db, text) =>
      db.transaction().execute((tx) => tx.insertInto("notes").values({ text }).execute()),
  }));

test("a query that is built on after run is still under its context, and is not changed", async () => {
  const db = drizzle(contextPool(postgres.open().pool));
  const [ctx, query] = [withCancel(background()), db.select().from(notesTable)];
  ctx.cancel();
  const before = Object.getOwnPropertyNames(query);
  const view = run(ctx, () => query);
  for (const start of [() => view.limit(1), () => view.execute(), () => view.finally(() => {})])
    await expect(Promise.resolve(start())).rejects.toMatchObject({ cause: ctx.err });
  expect([await query, view.toSQL(), Object.getOwnPropertyNames(query)]).toEqual([
    [],
    query.toSQL(),
    before,
  ]);
});
