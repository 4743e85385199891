import type { Pool } from "pg";
import { current } from "../../context/ambient.js";
import type { Context } from "../../context/context.js";
import type { Database, QueryResult } from "../../database.js";
import { checkFunction } from "../../support/check.js";
import { driverPool } from "./context-pool.js";
import { Lease } from "./lease.js";
import { newWork } from "./limits.js";
import { PgTransaction } from "./pg-transaction.js";
import { plainStatement } from "./statement.js";

/**
 * Queries and transactions on `pool` that end with their context. The pool stays the caller's.
 *
 * @example
 * const db = createDatabase(new pg.Pool());
 * await db.transaction(() => db.query("UPDATE stock SET count = $1", [0]));
 */
export function createDatabase(pool: Pool): Database {
  const driver = driverPool(pool);
  return {
    query<Row>(
      text: string,
      values?: readonly unknown[],
      given?: Context,
    ): Promise<QueryResult<Row>> {
      const ctx = given === undefined ? current() : given;
      async function alone(limit: Context): Promise<QueryResult<Row>> {
        const statement = plainStatement(text, values);
        const lease = await Lease.take(driver, limit);
        try {
          return (await lease.query(limit, statement)) as QueryResult<Row>;
        } finally {
          void lease.release();
        }
      }
      return PgTransaction.choose(
        driver,
        ctx,
        (open) => open.query<Row>(text, values, ctx),
        () => newWork(ctx, !given, alone),
      );
    },

    async transaction(fn, given) {
      const ctx = given === undefined ? current() : given;
      checkFunction(fn, "fn");
      return await PgTransaction.choose(
        driver,
        ctx,
        (open) => open.join(ctx, fn),
        () => newWork(ctx, !given, (limit) => PgTransaction.run(driver, ctx, limit, fn)),
      );
    },
  };
}
