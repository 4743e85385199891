import { Code } from "@connectrpc/connect";
import type { Pool, PoolClient, QueryResult } from "pg";
import type { CancelContext, Context } from "../../context/context.js";
import { background, withTimeout } from "../../context/derive.js";
import { hasCode } from "../../context/ending.js";
import { abortable } from "../../context/wait.js";
import { connectionGone, outcomeUnknown } from "./errors.js";
import { PgConnection } from "./pg-connection.js";
import { controlOf, mayCommitLater, type Statement, timeoutOf } from "./statement.js";

/** After this, closing the connection does the rollback. */
const ROLLBACK_MS = 2000;

/** A syntax error, with which the server fails a transaction as for any other failed statement. */
const FAIL: Statement = { config: "a statement of this transaction failed in the client" };

/**
 * The use of one connection by one owner. Statements run in order, each until its context ends.
 * A statement that is rejected, by whomever, fails the transaction that it is in.
 */
export class Lease {
  readonly #connection: PgConnection;
  /** The contexts of the statements that are running or waiting. */
  readonly #limits = new Set<CancelContext>();
  #queued = 0;
  #idle: Promise<unknown> = Promise.resolve();
  /** Whether a statement was rejected that the server may know nothing of. */
  #rejected = false;
  /** Whether a text that has a COMMIT behind another statement has been sent, and not answered. */
  #mayHaveCommitted = false;
  #released: Promise<void> | undefined;

  /** Waits for a connection, until `ctx` ends. The taker must `release` it. */
  static async take(pool: Pool, ctx: Context): Promise<Lease> {
    ctx.throwIfDone();
    const taking = new Promise<Lease>((resolve, reject) => {
      pool.connect((error, client) => {
        try {
          if (!client) throw error;
          resolve(new Lease(new PgConnection(pool, client)));
        } catch (thrown) {
          client?.release();
          reject(thrown);
        }
      });
    });
    try {
      return await abortable(ctx, taking);
    } catch (error) {
      // The pool has no way to leave its queue, so a connection that comes late goes back.
      taking.then((lease) => lease.release()).catch(() => {});
      throw error;
    }
  }

  private constructor(connection: PgConnection) {
    this.#connection = connection;
  }

  get client(): PoolClient {
    return this.#connection.client;
  }

  get broken(): PgConnection["broken"] {
    return this.#connection.broken;
  }

  get inTransaction(): boolean {
    return this.#connection.inTransaction;
  }

  get endedTransaction(): boolean {
    return this.#connection.endedTransaction;
  }

  /** The error to give in place of `error`, if that would say wrongly that nothing was committed. */
  doubtOf(error: unknown): Error | undefined {
    const why = "a text with a COMMIT in it got no answer";
    return this.#mayHaveCommitted ? outcomeUnknown(why, error) : undefined;
  }

  /** Resolves when the statements given so far are over on the server. */
  get idle(): Promise<unknown> {
    return this.#idle;
  }

  /** Runs a statement after those before it. If `ctx` ends, it is dropped or stopped. */
  async query(ctx: Context, statement: Statement): Promise<QueryResult> {
    const connection = this.#connection;
    const { control } = controlOf(statement);
    const limit = withTimeout(ctx, timeoutOf(connection.client, statement));
    this.#limits.add(limit);
    let committing = false;
    let isInDoubt = false;
    const result = this.#enqueue(async () => {
      const undoes = control === "rollback" || control === "rollbackTo";
      if (this.#rejected && connection.canCommit && !undoes && !limit.err && !this.broken) {
        await connection.run(limit, FAIL).catch(() => {});
      }
      limit.throwIfDone();
      const commits = control === "commit" && connection.inTransaction;
      if (this.broken) {
        const { why } = this.broken;
        throw (control === "commit" && this.doubtOf(why)) || (commits ? connectionGone(why) : why);
      }
      this.#rejected = false;
      committing = commits;
      if (commits) return await connection.commit(limit, statement);
      isInDoubt = this.#mayHaveCommitted = mayCommitLater(statement);
      try {
        return await connection.run(limit, statement);
      } finally {
        if (!limit.err && !this.broken) isInDoubt = this.#mayHaveCommitted = false;
      }
    });
    try {
      return await abortable(limit, result);
    } catch (thrown) {
      if (committing) return await result;
      if (isInDoubt) throw this.doubtOf(thrown);
      if (thrown !== limit.err) throw thrown;
      connection.isSpoilt = true;
      this.failTransaction();
      const timedOut = hasCode(thrown, Code.DeadlineExceeded) && !ctx.err;
      throw timedOut ? new Error("Query read timeout") : thrown;
    } finally {
      this.#limits.delete(limit);
      limit.cancel();
    }
  }

  /** Fails the open transaction, for a statement that was rejected before it came here. */
  failTransaction(): void {
    this.#rejected = true;
  }

  /** Drops or stops the statements given so far, whatever their contexts. */
  interrupt(cause: unknown): void {
    for (const limit of this.#limits) limit.cancel(cause);
  }

  /** Rolls back, under no context. If that fails, the connection is closed, which does the same. */
  async rollBack(statement: Statement = { config: "ROLLBACK" }): Promise<void> {
    const patience = withTimeout(background(), ROLLBACK_MS);
    await this.query(patience, statement).catch((error) => this.abandon(error));
    patience.cancel();
  }

  /** Stops the statements and closes the connection, and with it any transaction. */
  abandon(why: unknown): void {
    this.#connection.markBroken(why);
    this.interrupt(why);
    void this.release();
  }

  /** Hands the connection back once it is idle. Only the first call counts. */
  release(): Promise<void> {
    this.#connection.markUnwanted();
    this.#released ??= this.#enqueue(async () => this.#connection.release());
    return this.#released;
  }

  /** Starts `job` at once if nothing is queued, as the driver would. */
  #enqueue<T>(job: () => Promise<T>): Promise<T> {
    const counted = async (): Promise<T> => {
      try {
        return await job();
      } catch (error) {
        this.#rejected = true;
        throw error;
      } finally {
        this.#queued--;
      }
    };
    const result = this.#queued++ === 0 ? counted() : this.#idle.then(counted);
    this.#idle = result.catch(() => {});
    return result;
  }
}
