import { findAsyncLocalStorage } from "#platform";
import { checkFunction } from "../support/check.js";
import { startingIn } from "../support/lazy.js";
import {
  type Scope,
  type Storage,
  type StorageClass,
  synchronousStorage,
} from "../support/scope.js";
import { shared } from "../support/shared.js";
import type { Context } from "./context.js";
import { type ContextNode, nodeOf } from "./context-node.js";
import { background } from "./derive.js";

const ambient = shared("ambient", () => ({
  storage: synchronousStorage<Context>(),
  isAsync: false,
}));

let Found: StorageClass | undefined;

findAsyncLocalStorage((AsyncLocalStorage) => {
  Found = AsyncLocalStorage;
  if (!ambient.isAsync) ambient.storage = new AsyncLocalStorage();
  ambient.isAsync = true;
});

/** A storage that reaches as far as the ambient context does on this platform. */
export function newStorage<T>(): Storage<T> {
  return Found ? new Found() : synchronousStorage();
}

/** Whether the ambient context lasts past an `await` on this platform. */
export function followsAwait(): boolean {
  return ambient.isAsync;
}

/**
 * The ambient context: that of the nearest `run` or handler, else `background()`.
 *
 * @example
 * const leftMs = current().remainingMs() ?? Infinity;
 */
export function current(): Context {
  return ambientContext() ?? background();
}

/** Like `current`, and undefined outside any `run`. */
export function ambientContext(): Context | undefined {
  return ambient.storage.getStore();
}

/**
 * Calls `fn` with `ctx` as the ambient context, for all that it awaits and schedules.
 * A result that starts when it is awaited, as a query of Drizzle does, starts under `ctx` too.
 * In a browser it covers only the synchronous part of `fn`. It does not cancel `ctx`.
 *
 * @example
 * using ctx = withTimeout(current(), 50);
 * await run(ctx, () => inventory.suggest({ item }));
 */
export function run<T>(ctx: Context, fn: () => T): T {
  const node = nodeOf(ctx);
  checkFunction(fn, "fn");
  const onRun = nodeOf(current()).identity.source?.onRun ?? node.identity.source?.onRun;
  const scope: Scope = (step) => enter(ctx, step);
  const result = startingIn(scope, scope(fn));
  const isPromise =
    onRun && (result as Promise<unknown> | undefined)?.then === Promise.prototype.then;
  return isPromise ? (onRun(ctx, result as Promise<unknown>) as T) : result;
}

/** `run` for the library's own steps, whose results it leaves alone. */
export function enter<T>(ctx: Context, fn: () => T): T {
  const { identity } = nodeOf(ctx);
  const { bridge } = identity;
  // The bridge goes first, since it looks at the context that is being left.
  if (bridge) return bridge.enter(identity, () => ambient.storage.run(ctx, fn));
  return ambient.storage.run(ctx, fn);
}

/** Like `run`, for the span of `ctx` alone. Without telemetry it uses no AsyncLocalStorage. */
export function runWithSpanOf<T>({ identity }: ContextNode, fn: () => T): T {
  return identity.bridge ? identity.bridge.enter(identity, fn) : fn();
}
