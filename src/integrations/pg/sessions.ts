import type { PoolClient, QueryResult } from "pg";
import type { Context } from "../../context/context.js";
import { inherit } from "../../context/inherit.js";
import { afterFunc } from "../../context/wait.js";
import type { Lease } from "./lease.js";
import { controlOf, resultOf, type Statement } from "./statement.js";

/** What stands behind a client of `contextPool`, from `connect` to `release`. */
export interface Session {
  readonly client: PoolClient;
  query(ctx: Context, statement: Statement): Promise<QueryResult>;
  release(discard: unknown): void;
}

/**
 * A session on a connection of its own. When the context of a transaction or of a statement in it
 * ends, the connection is closed and goes back to the pool at once, since its owner may never release
 * it: Drizzle does not if BEGIN fails. Outside a transaction it stays open, as requests may share it.
 */
export function ownSession(lease: Lease): Session {
  let watches: (() => void)[] | undefined;
  const stopWatching = (): void => {
    for (const unwatch of watches ?? []) unwatch();
    watches = undefined;
  };

  return {
    client: lease.client,
    async query(ambient, statement) {
      const ctx = inherit(ambient, "postgres");
      const { control, rest } = controlOf(statement);
      try {
        if (control !== "rollback" || rest.includes(";")) return await lease.query(ctx, statement);
        await lease.rollBack(statement);
        return resultOf("ROLLBACK");
      } catch (error) {
        const isOfTransaction = lease.inTransaction || control === "begin";
        if ((ctx.err && isOfTransaction) || lease.broken) lease.abandon(error);
        throw error;
      } finally {
        const isOpen = !lease.broken && lease.inTransaction;
        if (!isOpen) stopWatching();
        // The statement that opens a transaction gives it its context.
        if (isOpen && !watches)
          watches = [afterFunc(ctx, () => lease.abandon(ctx.err)), ctx.cancel];
        else ctx.cancel();
      }
    },
    release(discard) {
      if (discard) lease.abandon(discard instanceof Error ? discard : new Error("discarded"));
      void lease.release().then(stopWatching);
    },
  };
}

/** What a session needs of the transaction that it joins. */
export interface Joinable {
  readonly client: PoolClient;
  /** How many statements it has been given. */
  readonly statements: number;
  send(ctx: Context, statement: Statement): Promise<QueryResult>;
  /** Counts a nested transaction as open, until the returned function is called. */
  enter(): () => void;
  /** Makes sure that the transaction does not commit. */
  fail(why: string, cause?: unknown): void;
}

/**
 * A session in a transaction of `Database.transaction`. A transaction that it opens is a nested
 * one: its COMMIT leaves the decision to the outer one, and its ROLLBACK fails the whole. Only
 * the transaction's `owner` may roll back to a savepoint over the statements of other sessions.
 */
export function joinedSession(outer: Joinable, owner = false): Session {
  let leave: (() => void) | undefined;
  let isReadOnly = false;
  let own = 0;
  /** How many statements others had made when this session set its first savepoint. */
  let othersAtSavepoint: number | undefined;

  function send(ctx: Context, statement: Statement): Promise<QueryResult> {
    own++;
    return outer.send(ctx, statement);
  }

  /** Sets the modes of a nested transaction. All but READ ONLY hold for the outer one too. */
  async function setModes(ctx: Context, modes: string): Promise<void> {
    const rest = modes.replace(/read\s+only|,/gi, " ").trim();
    // The server refuses an isolation level that the outer transaction can no longer take.
    await send(ctx, { config: rest ? `SET TRANSACTION ${rest}` : "SELECT" });
    isReadOnly ||= /read\s+only/i.test(modes);
  }

  /** The mode ends with its savepoint. The three are queued together, so it holds for no other work. */
  async function sendReadOnly(ctx: Context, statement: Statement): Promise<QueryResult> {
    const [, result] = await Promise.all([
      send(ctx, { config: "SAVEPOINT read_only; SET TRANSACTION READ ONLY" }),
      send(ctx, statement),
      send(ctx, { config: "RELEASE read_only" }),
    ]);
    return result;
  }

  function close(): void {
    isReadOnly = false;
    leave?.();
    leave = undefined;
  }

  return {
    client: outer.client,
    async query(ctx, statement) {
      const { control, rest } = controlOf(statement);
      const ends = control === "commit" || control === "rollback";
      if ((ends || control === "begin") && /;|^'|^and\s+chain/i.test(rest)) {
        outer.fail("a nested transaction failed");
        throw new Error("inside transaction(), BEGIN, COMMIT and ROLLBACK must each stand alone");
      }
      switch (control) {
        case "begin":
          await setModes(ctx, rest);
          leave ??= outer.enter();
          return resultOf("BEGIN");
        case "modes":
          if (!leave || rest.includes(";")) break;
          await setModes(ctx, rest);
          return resultOf("SET");
        case "commit":
          // It fails if the transaction has.
          await send(ctx, { config: "SELECT" });
          close();
          return resultOf("COMMIT");
        case "rollback":
          outer.fail("a nested transaction failed");
          close();
          return resultOf("ROLLBACK");
        case "savepoint":
          othersAtSavepoint ??= outer.statements - own;
          break;
        case "rollbackTo":
          if (!owner && othersAtSavepoint !== outer.statements - own) {
            outer.fail("a rollback to a savepoint undid statements that ran beside it");
          }
      }
      return await (isReadOnly && !control ? sendReadOnly : send)(ctx, statement);
    },
    release() {
      if (leave) outer.fail("a nested transaction was left open");
      close();
    },
  };
}
