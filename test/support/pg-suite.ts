import net from "node:net";
import { background, sleep, withCancel, withTimeout } from "connectrpc-context";
import { createDatabase } from "connectrpc-context/pg";
import pg from "pg";
import { afterAll, beforeAll, beforeEach, expect, onTestFinished } from "vitest";
import { failure } from "./calls.js";
import { startPostgres } from "./postgres.js";
import { listen } from "./servers.js";

export const BUSY = "FROM pg_stat_activity WHERE application_name = 'tested' AND state <> 'idle'";
export const SLEEP = "SELECT pg_sleep(60)";

export const isCancel = (bytes) => bytes.length === 16 && bytes.readInt32BE(4) === 80877102;
export const isReady = (bytes) => bytes.subarray(-6, -1).equals(Buffer.from("Z\0\0\0\x05"));

/** Gives the tests of a file a server with an empty table `notes`, and the means to watch it. */
export function usePostgres(flags) {
  let server;
  let admin;

  beforeAll(async () => {
    server = await startPostgres(flags?.());
    admin = new pg.Client({ ...server.config, host: server.socketFolder });
    await admin.connect();
    await admin.query("CREATE TABLE notes (text text)");
  });
  beforeEach(() => admin.query("TRUNCATE notes"));
  afterAll(async () => {
    await admin?.end();
    await server?.stop();
  });

  const column = async (sql) => (await admin.query({ text: sql, rowMode: "array" })).rows.flat();
  const busy = () => column(`SELECT query ${BUSY}`);

  /** A database whose test fails if it leaves a connection out of the pool, busy or in a transaction. */
  function open(config, driver = pg) {
    const pool = new driver.Pool({
      ...server.config,
      application_name: "tested",
      max: 1,
      ...config,
    });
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

  /** A proxy to the server. `up(bytes)` and `down(bytes)` can delay or replace what passes. */
  async function proxy(up, down = () => {}) {
    const sockets = new Set();
    async function relay(from, to, hold) {
      sockets.add(from.on("error", () => {}));
      try {
        for await (const bytes of from) to.write((await hold(bytes)) ?? bytes);
      } catch {}
      to.end();
    }
    const listener = net.createServer({ allowHalfOpen: true }, (client) => {
      const upstream = net.connect(server.config.port, "127.0.0.1");
      void relay(client, upstream, up);
      void relay(upstream, client, down);
    });
    const cut = () => {
      for (const socket of sockets) socket.destroy();
    };
    return { port: +new URL(await listen(listener)).port, cut };
  }

  const running = (sql = SLEEP) => expect.poll(busy).toEqual([sql]);

  /** A statement that runs until `release` is called, and then does `more`. */
  async function held(key, more = "1") {
    await admin.query("SELECT pg_advisory_lock($1)", [key]);
    const release = () => admin.query("SELECT pg_advisory_unlock($1)", [key]);
    return { sql: `SELECT pg_advisory_xact_lock(${key}), ${more}`, release };
  }

  /** Cancels a running statement of `db`, and expects the server to stop it. */
  async function expectStopped(db) {
    const ctx = withCancel(background());
    const error = failure(db.query(SLEEP, [], ctx));
    await running();
    ctx.cancel();
    expect(await error).toBe(ctx.err);
    await expect.poll(busy).toEqual([]);
  }

  return {
    server: () => server,
    admin: () => admin,
    column,
    busy,
    notes: () => column("SELECT text FROM notes ORDER BY 1"),
    running,
    held,
    expectStopped,
    open,
    proxy,
  };
}
