import type { Client, Pool } from "pg";
import type { Context } from "../../context/context.js";
import { background, withTimeout } from "../../context/derive.js";
import { abortable } from "../../context/wait.js";
import { createCanceler } from "./cancel-request.js";

/** How long the first cancel request gets, before the connection is closed behind it. */
const DELIVERY_MS = 1000;
/** The waits before each further request. The server ignores one that overtakes its statement. */
const REPEAT_MS = [20, 50, 100, 250, 500, 1000, 2000];
/** How long the server gets to confirm, before the connection's place in the pool is given up. */
const CONFIRM_MS = 4000;

/** How long a connection that is still wanted gets to be ready again. */
const KEEP_MS = 3000;

/** A statement that the driver has, and the server may be running. */
export interface Running {
  readonly pool: Pool;
  readonly client: Client;
  /** Resolves when the server has ended it. */
  readonly answered: Promise<unknown>;
  /** Resolves with true when the server is ready for the next. */
  readonly ready: Promise<boolean>;
}

/**
 * Stops a statement, and gives whether its connection can go on, which is tried until `wanted` ends.
 * Otherwise that is closed within five seconds. A cancel request names a connection and not a
 * statement, so nothing more may run until the server has taken each one.
 */
export async function stopStatement(running: Running, wanted: Context): Promise<boolean> {
  const { pool, client, answered } = running;
  const cancel = createCanceler(pool, client);
  const { stream } = client.connection;
  const first = cancel();
  if (await isReadyAgain(running, wanted, first, cancel)) return true;
  // PgBouncer passes a cancel request on only for an open connection, and ignores it for a
  // statement that still waits for a server. That one is dropped if its connection closes.
  await settlesWithin(DELIVERY_MS, Promise.race([first, answered]));
  const closed = new Promise((resolve) => stream.once("close", resolve));
  stream.end();
  void repeat(cancel, answered);
  if (!stream.destroyed) await settlesWithin(CONFIRM_MS, Promise.race([answered, closed]));
  return false;
}

async function isReadyAgain(
  { ready }: Running,
  wanted: Context,
  first: Promise<boolean>,
  cancel: () => Promise<boolean>,
): Promise<boolean> {
  const patience = withTimeout(wanted, KEEP_MS);
  try {
    for (const [index, ms] of REPEAT_MS.entries()) {
      patience.throwIfDone();
      if (!(await abortable(patience, index === 0 ? first : cancel()))) break;
      if (await settlesWithin(ms, ready, patience)) return await ready;
    }
    return false;
  } catch {
    return false;
  } finally {
    patience.cancel();
  }
}

async function repeat(cancel: () => Promise<unknown>, answered: Promise<unknown>): Promise<void> {
  for (const ms of REPEAT_MS) {
    if (await settlesWithin(ms, answered)) return;
    void cancel();
  }
}

export async function settlesWithin(
  ms: number,
  promise: Promise<unknown>,
  parent = background(),
): Promise<boolean> {
  const patience = withTimeout(parent, ms);
  const settled = await abortable(patience, Promise.allSettled([promise])).catch(() => undefined);
  patience.cancel();
  return settled !== undefined;
}
