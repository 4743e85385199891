import type { Client, Pool, PoolClient, QueryResult } from "pg";
import type { Context } from "../../context/context.js";
import { background, withCancel } from "../../context/derive.js";
import { abortable } from "../../context/wait.js";
import { createCanceler } from "./cancel-request.js";
import { outcomeUnknown, rolledBack } from "./errors.js";
import {
  isStreaming,
  partialRollbacksIn,
  type Statement,
  type Streaming,
  submit,
} from "./statement.js";
import { settlesWithin, stopStatement } from "./stop-statement.js";

/** How long a connection gets to be ready again after an error. */
const READY_MS = 1000;
/** How long the answer to a COMMIT is awaited after its context has ended. */
const COMMIT_MS = 5000;

/** One connection out of the pool, and what the server has said of its state. */
export class PgConnection {
  readonly client: PoolClient & Client;
  readonly #pool: Pool;
  #broken: { readonly why: unknown } | undefined;
  /** Ends when nobody will send another statement. */
  readonly #wanted = withCancel(background());
  /**
   * Whether a statement was stopped or refused for its context. Others who share the client go on,
   * but it must not return to the pool: it may hold a lock that the refused statement was to free.
   */
  isSpoilt = false;
  /** The driver's own listeners for the server's being ready. */
  readonly #ofDriver: unknown[];
  /** "I" outside a transaction, "T" in one, and "E" in one that has failed. */
  #status = "I";
  /** Whether a COMMIT or a ROLLBACK has run, also where another transaction began in its place. */
  endedTransaction = false;
  /** The ROLLBACK TOs left in the running text. The server reports each as a ROLLBACK. */
  #partialRollbacks = 0;
  /** Set while a statement is with the driver. */
  #onReady: ((ready: boolean) => void) | undefined;

  /** Must be called in the pool's callback: an error may follow in the very same read. */
  constructor(pool: Pool, client: PoolClient) {
    this.#pool = pool;
    this.client = client as PoolClient & Client;
    if (!this.client.connection) {
      throw new TypeError(
        "pool must use the JavaScript client of pg; pg-native cannot be cancelled",
      );
    }
    // The pool does not listen while a client is out, and an unheard error ends the process.
    this.client.on("error", this.#onError).on("drain", this.#onDrain);
    this.#ofDriver = this.client.connection.rawListeners("readyForQuery");
    this.client.connection.prependListener("readyForQuery", this.#onStatus);
    this.client.connection.prependListener("commandComplete", this.#onCommand);
  }

  readonly #onError = (why: unknown): void => {
    this.markBroken(why);
    this.#onReady?.(false);
  };

  readonly #onDrain = (): void => {
    this.#onReady?.(true);
    this.#onReady = undefined;
  };

  readonly #onStatus = ({ status }: { status: string }): void => {
    this.#status = status;
  };

  readonly #onCommand = ({ text }: { text: string }): void => {
    const undid = text === "ROLLBACK" && this.#partialRollbacks-- <= 0;
    this.endedTransaction ||= undid || text === "COMMIT" || text === "PREPARE TRANSACTION";
  };

  /** Why the connection must not be used again, if it must not. */
  get broken(): { readonly why: unknown } | undefined {
    return this.#broken;
  }

  get inTransaction(): boolean {
    return this.#status !== "I";
  }

  /** Whether a COMMIT would commit something, as far as the server knows. */
  get canCommit(): boolean {
    return this.#status === "T";
  }

  markBroken(why: unknown): void {
    this.#broken ??= { why };
    this.markUnwanted();
  }

  markUnwanted(): void {
    this.#wanted.cancel();
  }

  /**
   * Runs a statement, and stops it if `ctx` ends. When this settles, the connection is ready for
   * the next one or is broken.
   */
  async run(ctx: Context, statement: Statement): Promise<QueryResult> {
    const { result, ready } = this.#send(ctx, statement);
    try {
      return await abortable(ctx, result);
    } catch (error) {
      if (ctx.err && this.#onReady && !this.client.connection.stream.destroyed) {
        this.isSpoilt = true;
        // An open cursor has nothing to cancel, and only the connection's end stops it.
        if (this.inTransaction || isStreaming(statement.config)) this.markBroken(ctx.err);
        const running = {
          pool: this.#pool,
          client: this.client,
          answered: answerTo(result),
          ready,
        };
        const goesOn = await stopStatement(running, this.#wanted);
        if (!goesOn || this.inTransaction) this.markBroken(ctx.err);
      } else if (!(await settlesWithin(READY_MS, ready))) {
        this.markBroken(error);
      }
      throw error;
    }
  }

  /** Like `run`. Once a COMMIT is sent, only its answer tells what happened, so it is awaited. */
  async commit(ctx: Context, statement: Statement): Promise<QueryResult> {
    const { result, ready } = this.#send(ctx, statement);
    const answer = Promise.allSettled([result]);
    const ended = await abortable(ctx, answer).then(
      () => true,
      () => settlesWithin(COMMIT_MS, answer),
    );
    if (!ended) {
      this.markBroken(ctx.err);
      void createCanceler(this.#pool, this.client)();
      throw outcomeUnknown("its COMMIT got no answer in time", ctx.cause);
    }
    const value = await result.catch(async (error) => {
      // Only a server that carries on has refused it. One that is going away may have committed.
      if ((await settlesWithin(READY_MS, ready)) && (await ready)) throw error;
      this.markBroken(error);
      throw outcomeUnknown("the connection was lost during its COMMIT", error);
    });
    // PostgreSQL's answer, with no error, to the COMMIT of a transaction that has failed.
    if (value.command === "ROLLBACK") throw rolledBack("one of its statements failed");
    return value;
  }

  /** Hands the connection back. One that is broken, spoilt or in a transaction is closed. */
  release(): void {
    const { client } = this;
    client.off("drain", this.#onDrain);
    client.connection.off("readyForQuery", this.#onStatus).off("commandComplete", this.#onCommand);
    const discard = this.#broken !== undefined || this.isSpoilt || this.inTransaction;
    // A closing connection can still raise an error, and so keeps its listener.
    if (!discard) client.off("error", this.#onError);
    client.release(discard);
    if (!discard) return;
    // The pool would wait for the server to close its side, and on a silent network for ever.
    client.connection.stream.destroy();
    this.#freeWaiters();
  }

  /** A cursor closes by waiting for the server to be ready, whether or not the connection has ended. */
  #freeWaiters(): void {
    const { connection } = this.client;
    const free = (listener: unknown): void => void setImmediate(listener as () => void);
    for (const one of connection.rawListeners("readyForQuery"))
      if (!this.#ofDriver.includes(one)) free(one);
    connection.on("newListener", (event, one) => event === "readyForQuery" && free(one));
  }

  #send(
    ctx: Context,
    statement: Statement,
  ): { result: Promise<QueryResult>; ready: Promise<boolean> } {
    const ready = new Promise<boolean>((resolve) => {
      this.#onReady = resolve;
    });
    this.#partialRollbacks = partialRollbacksIn(statement);
    const { config } = statement;
    const ended = isStreaming(config) ? endOf(ctx, config, ready) : undefined;
    try {
      const result = submit(this.client, statement);
      return { result: ended ?? result, ready };
    } catch (error) {
      // The driver refused the arguments, and sent nothing.
      this.#onDrain();
      throw error;
    }
  }
}

/** Settles with a cursor or the like, which hears of a stop as the context's error. */
function endOf(ctx: Context, query: Streaming, ready: Promise<boolean>): Promise<QueryResult> {
  return new Promise((resolve, reject) => {
    const handleError = query.handleError.bind(query);
    query.handleError = (error, connection) => {
      reject(error);
      handleError(ctx.err ?? error, connection);
    };
    void ready.then((drained) => drained && resolve(undefined as never));
  });
}

/** Resolves if the server ends the statement, and never if the connection just closes. */
function answerTo(result: Promise<unknown>): Promise<unknown> {
  return result.catch((error) => error?.severity ?? new Promise(() => {}));
}
