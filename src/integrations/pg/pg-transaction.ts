import type { QueryResult as PgResult, Pool, PoolClient } from "pg";
import { current, run } from "../../context/ambient.js";
import type { Context } from "../../context/context.js";
import { nodeOf } from "../../context/context-node.js";
import { withValue } from "../../context/derive.js";
import type { Lifetime } from "../../context/lifetime.js";
import { abortable } from "../../context/wait.js";
import type { QueryResult, Transaction } from "../../database.js";
import { kTransaction } from "../../keys.js";
import { shared } from "../../support/shared.js";
import { connectionGone, outcomeUnknown, rolledBack } from "./errors.js";
import { Lease } from "./lease.js";
import { limited } from "./limits.js";
import { type Joinable, joinedSession, type Session } from "./sessions.js";
import { plainStatement, type Statement } from "./statement.js";

type Body<T> = (ctx: Context) => T | PromiseLike<T>;

const FINISHED = "the transaction has finished; await every query inside transaction()";
const AFTER_COMMIT = `${FINISHED}, or run work that outlives it under withoutCancel`;
const AFTER_FAILURE = `${FINISHED}, or run work that must outlive its failure with createBackgroundTasks`;

const OF_ANOTHER_COPY =
  "another copy of connectrpc-context began this transaction; use one copy of /pg for each pool";

/** The pools that each transaction, of any copy of the library, has or was begun in. */
const pools = shared("transaction pools", () => new WeakMap<object, readonly Pool[]>());

/** A transaction of `Database.transaction`, which all work under its context joins. */
export class PgTransaction implements Transaction, Joinable {
  readonly #pool: Pool;
  readonly #lease: Lease;
  /** That of the context that it was begun under. */
  readonly #lifetime: Lifetime;
  /** What ends it, and the work that joins it with that lifetime. It can outlast a request. */
  readonly #limit: Context;
  readonly #inherits: boolean;
  /** The transaction on another pool that this one was begun in. */
  readonly #outer: PgTransaction | undefined;
  /** Set once it takes no more statements. It resolves with whether it has committed. */
  #finished: Promise<boolean> | undefined;
  /** For the statements of `query`, whose BEGIN, COMMIT and ROLLBACK must not reach the server. */
  readonly #session: Session;
  #failure: Error | undefined;
  /** Set if a text of several statements has ended the transaction, and so may have committed it. */
  #escaped: Error | undefined;
  #joined = 0;
  #statements = 0;

  private constructor(pool: Pool, lease: Lease, ctx: Context, limit: Context) {
    const outer = ctx.value(kTransaction);
    this.#pool = pool;
    this.#lease = lease;
    this.#session = joinedSession(this, true);
    this.#lifetime = nodeOf(ctx).lifetime;
    this.#limit = limit;
    this.#inherits = nodeOf(limit).lifetime !== this.#lifetime;
    if (outer instanceof PgTransaction) this.#outer = outer.#pool === pool ? outer.#outer : outer;
    pools.set(this, [...new Set([pool, ...((outer && pools.get(outer)) ?? [])])]);
  }

  /**
   * Calls `inside` with the transaction that `ctx` has on `pool`, or else `outside`. Work under
   * `withoutCancel` is outside once the transaction has committed. After a rollback it is refused,
   * since it may be the second half of what was undone.
   */
  static async choose<T>(
    pool: Pool,
    ctx: Context,
    inside: (transaction: PgTransaction) => T | Promise<T>,
    outside: () => Promise<T>,
  ): Promise<T> {
    const { root } = nodeOf(ctx).lifetime;
    const held = ctx.value(kTransaction);
    let found = held instanceof PgTransaction ? held : undefined;
    while (found && found.#pool !== pool) found = found.#outer;
    if (!found && held && pools.get(held)?.includes(pool)) throw new Error(OF_ANOTHER_COPY);
    if (!found) return await outside();
    if (!found.#finished || root === found.#lifetime.root) return await inside(found);
    if (await abortable(ctx, found.#finished)) return await outside();
    throw new Error(AFTER_FAILURE);
  }

  static async run<T>(pool: Pool, ctx: Context, limit: Context, body: Body<T>): Promise<T> {
    const lease = await Lease.take(pool, limit);
    const transaction = new PgTransaction(pool, lease, ctx, limit);
    try {
      await lease.query(limit, { config: "BEGIN" });
      const result = await call(withValue(ctx, kTransaction, transaction), limit, body);
      const committing = transaction.#commit(transaction.#limitFor(ctx));
      transaction.#finished = committing.then(
        () => true,
        () => false,
      );
      await committing;
      await lease.release();
      return result;
    } catch (error) {
      transaction.#finished = Promise.resolve(false);
      // The rollback goes on alone if the caller has no time left to wait for it.
      await abortable(limit, transaction.#rollBack(error)).catch(() => {});
      throw transaction.#escaped ?? lease.doubtOf(error) ?? error;
    }
  }

  /** The connection, for what is no statement. */
  get client(): PoolClient {
    return this.#lease.client;
  }

  get statements(): number {
    return this.#statements;
  }

  async query<Row>(
    text: string,
    values?: readonly unknown[],
    ctx: Context = current(),
  ): Promise<QueryResult<Row>> {
    let statement: Statement;
    try {
      statement = plainStatement(text, values);
    } catch (error) {
      if (!this.#finished) this.#lease.failTransaction();
      throw error;
    }
    return (await this.#session.query(ctx, statement)) as QueryResult<Row>;
  }

  async send(ctx: Context, statement: Statement): Promise<PgResult> {
    if (this.#finished) throw await this.#tooLate(ctx);
    const limit = this.#limitFor(ctx);
    if (this.#lease.broken) throw limit.err ?? connectionGone(this.#lease.broken.why);
    this.#statements++;
    return await this.#lease.query(limit, statement).finally(() => this.#checkStillOpen());
  }

  /** Runs a nested `transaction`. If it fails, the whole can no longer commit. */
  async join<T>(ctx: Context, body: Body<T>): Promise<T> {
    if (this.#finished) throw await this.#tooLate(ctx);
    const leave = this.enter();
    try {
      this.#limitFor(ctx).throwIfDone();
      // Not under the transaction's own limit, which ends before a body that nobody awaits.
      return await limited(ctx, this.#inherits, (limit) => call(ctx, limit, body));
    } catch (error) {
      this.fail("a nested transaction failed", error);
      throw error;
    } finally {
      leave();
    }
  }

  enter(): () => void {
    this.#joined++;
    return () => void this.#joined--;
  }

  fail(why: string, cause?: unknown): void {
    this.#failure ??= rolledBack(why, cause);
  }

  #limitFor(ctx: Context): Context {
    const { lifetime } = nodeOf(ctx);
    // The limit has no deadline of its own to notice after a busy loop.
    lifetime.poll();
    return lifetime === this.#lifetime ? this.#limit : ctx;
  }

  /** Throws if a statement has ended the transaction on the server, and refuses later ones. */
  #checkStillOpen(): void {
    const lease = this.#lease;
    if (this.#finished || (lease.inTransaction && !lease.endedTransaction)) return;
    this.#escaped ??= outcomeUnknown("a statement ended the transaction that it had joined");
    lease.abandon(this.#escaped);
    throw this.#escaped;
  }

  /** The error for work that comes too late, with the advice that works for this ending. */
  async #tooLate(ctx: Context): Promise<Error> {
    return new Error((await this.#finished) ? AFTER_COMMIT : AFTER_FAILURE, { cause: ctx.err });
  }

  async #commit(ctx: Context): Promise<void> {
    await abortable(ctx, this.#lease.idle);
    if (this.#joined > 0) this.fail("a nested transaction was not awaited");
    if (this.#failure) throw this.#failure;
    await this.#lease.query(ctx, { config: "COMMIT" });
  }

  async #rollBack(cause: unknown): Promise<void> {
    const lease = this.#lease;
    lease.interrupt(cause);
    await lease.idle;
    if (lease.inTransaction && !lease.broken) await lease.rollBack();
    await lease.release();
  }
}

/** Rejects when `limit` ends, whether or not `body` notices. */
function call<T>(ctx: Context, limit: Context, body: Body<T>): Promise<T> {
  return abortable(
    limit,
    run(ctx, async () => body(ctx)),
  );
}
