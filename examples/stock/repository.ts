// No function here takes a connection, a transaction or a user: the context has them.
import { current } from "connectrpc-context";
import { kCreatedBy, kDb, kRowLock, kTransaction } from "connectrpc-context/keys";
import type { Database } from "connectrpc-context/pg";

export interface Stock {
  shelf: string;
  count: number;
}

export function db(): Database {
  const database = current().value(kDb);
  if (!database) throw new Error("the context has no database");
  return database;
}

export async function findStock(item: string): Promise<Stock | undefined> {
  const locking = current().value(kRowLock);
  if (locking && !current().value(kTransaction)) throw new Error("a row lock needs a transaction");
  const sql = `SELECT shelf, count FROM stock WHERE item = $1${locking ? " FOR UPDATE" : ""}`;
  return (await db().query<Stock>(sql, [item])).rows[0];
}

export async function addReservation(item: string, left: number): Promise<void> {
  await db().query("UPDATE stock SET count = $2 WHERE item = $1", [item, left]);
  await db().query("INSERT INTO reservations VALUES ($1, $2)", [item, current().value(kCreatedBy)]);
}
