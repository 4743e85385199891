import type { Client, Pool, PoolClient, QueryResult } from "pg";
import { current } from "../../context/ambient.js";
import type { Context } from "../../context/context.js";
import { check } from "../../support/check.js";
import { Lease } from "./lease.js";
import { newWork } from "./limits.js";
import { PgTransaction } from "./pg-transaction.js";
import { joinedSession, ownSession, type Session } from "./sessions.js";
import { isStreaming, type Statement, type Streaming, wasSubmitted } from "./statement.js";

type Callback = (error: unknown, ...results: unknown[]) => void;
type Methods = Record<string, (...args: never[]) => unknown>;

/** The pool behind each result of `contextPool`. */
const drivers = new WeakMap<Pool, Pool>();

/** A connection is the same object at each checkout, by which Kysely knows that it is set up. */
const clients = new WeakMap<PoolClient, { client: PoolClient; methods: Methods }>();

/**
 * `pool`, with each statement stopped when the ambient context ends, other than by a handler's answer.
 * Inside `transaction()` of a `createDatabase` on the same pool, statements join that transaction.
 *
 * @example
 * const db = drizzle(contextPool(new pg.Pool()));
 */
export function contextPool<P extends Pool>(pool: P): P {
  const driver = driverPool(pool);
  const withSession = <T>(
    use: (session: Session, joined: boolean) => T | Promise<T>,
  ): Promise<T> => {
    const ctx = current();
    return PgTransaction.choose(
      driver,
      ctx,
      (open) => use(joinedSession(open), true),
      () =>
        newWork(ctx, true, async (limit) =>
          use(ownSession(await Lease.take(driver, limit)), false),
        ),
    );
  };

  const view = overlay(driver, {
    connect(callback?: Callback) {
      const connecting = withSession(clientOf);
      if (!callback) return connecting;
      connecting.then(
        (client) => callback(undefined, client, client.release),
        (error) => callback(error, undefined, () => {}),
      );
      return undefined;
    },
    query(config: Statement["config"], ...rest: unknown[]) {
      const ctx = current();
      const { values, callback } = argumentsOf(rest);
      const result = withSession((session) =>
        resultFor(ctx, session, { config, values }).finally(() => session.release(false)),
      );
      return deliver(result, callback);
    },
  });
  drivers.set(view, driver);
  return view as P;
}

/** The driver's own pool, whether `pool` is that or a result of `contextPool`. */
export function driverPool(pool: Pool): Pool {
  check(typeof pool?.connect === "function" && "totalCount" in pool, "pool", "a pg.Pool");
  return drivers.get(pool) ?? pool;
}

function clientOf(session: Session, joined: boolean): PoolClient {
  let released = false;
  const methods = {
    query(config: Statement["config"], ...rest: unknown[]): unknown {
      check(config !== null && config !== undefined, "the query", "a text or an object");
      const { values, callback } = argumentsOf(rest);
      const result = released
        ? Promise.reject(new Error("the client has been released to the pool"))
        : session.query(current(), { config, values });
      if (!isStreaming(config)) {
        return deliver(result, callback ?? (config as { callback?: Callback }).callback);
      }
      if (callback) config.callback ??= callback;
      reportRefusal(config, session, result);
      return config;
    },
    release(discard?: unknown): void {
      if (released) throw new Error("the client has already been released to the pool");
      released = true;
      session.release(discard);
    },
  };
  if (joined) return overlay(session.client, methods);
  const known = clients.get(session.client) ?? {
    client: overlay(session.client, methods),
    methods,
  };
  clients.set(session.client, known);
  Object.assign(known.methods, methods);
  return known.client;
}

/** A query that talks to the connection itself gives its result to its callback. */
async function resultFor(ctx: Context, session: Session, statement: Statement): Promise<unknown> {
  const { config } = statement;
  if (!isStreaming(config)) return await session.query(ctx, statement);
  let result: unknown;
  config.callback ??= (_: unknown, value: QueryResult): void => {
    result = value;
  };
  await session.query(ctx, statement);
  return result;
}

/** A cursor hears of its errors from the driver, unless it was refused before it got there. */
function reportRefusal(query: Streaming, { client }: Session, result: Promise<unknown>): void {
  result.catch((error) => {
    if (!wasSubmitted(query)) query.handleError(error, (client as PoolClient & Client).connection);
  });
}

function argumentsOf(rest: unknown[]): { values?: unknown[]; callback?: Callback } {
  return {
    values: typeof rest[0] === "function" ? undefined : (rest[0] as unknown[] | undefined),
    callback: rest.find((argument) => typeof argument === "function") as Callback | undefined,
  };
}

function deliver(result: Promise<unknown>, callback?: Callback): Promise<unknown> | undefined {
  if (!callback) return result;
  result.then((value) => callback(undefined, value), callback);
  return undefined;
}

/** `target` with other `methods`. It stays an instance of its class, which ORMs check. */
function overlay<T extends object>(target: T, methods: Methods): T {
  return new Proxy(target, {
    get: (_, name) =>
      Object.hasOwn(methods, name) ? methods[name as string] : Reflect.get(target, name),
    // Wrappers of `query` and `release` replace them on the object that they were given.
    set: (_, name, value) =>
      Reflect.set(Object.hasOwn(methods, name) ? methods : target, name, value),
  });
}
