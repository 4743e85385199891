import type { Context } from "./context/context.js";

// These types stand apart from the PostgreSQL integration so that `/keys` needs no `pg`.

export interface QueryResult<Row> {
  rows: Row[];
  rowCount: number | null;
  command: string;
}

/** An open transaction, as `kTransaction` holds it. */
export interface Transaction {
  /**
   * Runs a statement. If `ctx` (default `current()`) ends first, the statement is stopped on the
   * server and the promise rejects with `ctx.err`. A handler's answer stops it only if `ctx` is given.
   */
  query<Row = Record<string, unknown>>(
    text: string,
    values?: readonly unknown[],
    ctx?: Context,
  ): Promise<QueryResult<Row>>;
}

/** A connection pool whose queries join the transaction in their context, if it has one. */
export interface Database extends Transaction {
  /**
   * Runs `fn` in a transaction, which it joins if `ctx` (default `current()`) has one already.
   * It commits when `fn` returns, and rolls back when `fn` throws or the context ends.
   */
  transaction<T>(fn: (ctx: Context) => T | PromiseLike<T>, ctx?: Context): Promise<T>;
}
