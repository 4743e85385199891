// An inventory on the PostgreSQL server at DATABASE_URL. It makes a schema, and drops it again.
import {
  Code,
  ConnectError,
  createClient,
  createRouterTransport,
  type ServiceImpl,
} from "@connectrpc/connect";
import { background, createServerInterceptor, run, withValue } from "connectrpc-context";
import { kDb, kRowLock } from "connectrpc-context/keys";
import { createDatabase } from "connectrpc-context/pg";
import pg from "pg";
import { InventoryService } from "../../gen/shop/v1/shop_pb.js";
import { createAuthInterceptor } from "./auth.js";
import { addReservation, db, findStock } from "./repository.js";

const inventory: Partial<ServiceImpl<typeof InventoryService>> = {
  reserve: ({ item }) =>
    db().transaction(async (ctx) => {
      const stock = await run(withValue(ctx, kRowLock, true), () => findStock(item));
      if (!stock?.count) throw new ConnectError("sold out", Code.FailedPrecondition);
      await addReservation(item, stock.count - 1);
      return { shelf: stock.shelf };
    }),
};

const connectionString = process.env.DATABASE_URL;
if (!connectionString) throw new Error("set DATABASE_URL to a PostgreSQL server");
const schema = `stock_example_${process.pid}`;
const pool = new pg.Pool({ connectionString, options: `-c search_path=${schema}` });
pool.on("error", (error) => console.error("an idle connection failed", error));
await pool.query(`
  CREATE SCHEMA ${schema};
  CREATE TABLE stock AS SELECT 'lamp' AS item, 'A7' AS shelf, 2 AS count;
  CREATE TABLE reservations (item text, created_by text)`);

try {
  const interceptors = [
    createServerInterceptor({ base: withValue(background(), kDb, createDatabase(pool)) }),
    createAuthInterceptor(new Map([["example-token", "clerk"]])),
  ];
  const transport = createRouterTransport((router) => router.service(InventoryService, inventory), {
    router: { interceptors },
  });
  const client = createClient(InventoryService, transport);

  await client.reserve({ item: "lamp" }).catch((error) => console.log("no token:", error.message));
  const options = { headers: { authorization: "Bearer example-token" }, timeoutMs: 5000 };
  const calls = await Promise.allSettled(
    [1, 2, 3].map(() => client.reserve({ item: "lamp" }, options)),
  );
  const reserved = calls.filter(({ status }) => status === "fulfilled").length;
  console.log(`3 calls at once for 2 lamps: ${reserved} reserved, ${3 - reserved} refused`);
  const { rows } = await pool.query(
    "SELECT item || ' for ' || created_by AS line FROM reservations",
  );
  console.log("reservations:", rows.map(({ line }) => line).join(", "));
} finally {
  await pool.query(`DROP SCHEMA ${schema} CASCADE`);
  await pool.end();
}
