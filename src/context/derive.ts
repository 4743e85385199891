import type { ContextKey } from "@connectrpc/connect";
import { check, checkNumber } from "../support/check.js";
import { warnOfUnknown } from "../support/warn.js";
import type { CancelContext, Context } from "./context.js";
import { CancelNode, ContextNode, nodeOf } from "./context-node.js";
import { pathOf } from "./describe.js";
import { Lifetime } from "./lifetime.js";
import { Values } from "./values.js";

export interface DeadlineOptions {
  /** The context's `cause` if its own deadline ends it. */
  cause?: unknown;
}

/** How much of its ancestors' names a detached context keeps for `describe`. */
const MAX_PATH_LENGTH = 200;

const BACKGROUND = new ContextNode(undefined, "background", Lifetime.endless(), {});
const TODO = new ContextNode(undefined, "todo", Lifetime.endless(), {});

/** The root of a tree: it never ends and has no values. */
export function background(): Context {
  return BACKGROUND;
}

/** A root like `background()` that marks a place where the right context is not yet passed. */
export function todo(): Context {
  return TODO;
}

/**
 * A child that ends with `parent` or on `cancel`. Cancel it, or the parent keeps it.
 *
 * @example
 * using ctx = withCancel(current());
 * for await (const { progress } of inventory.watchParcel({ item }, callOptions(ctx))) {
 *   if (progress === "delivered") break;
 * }
 */
export function withCancel(parent: Context): CancelContext {
  return cancelable(parent, "withCancel");
}

/**
 * Like `withCancel`, and it ends after `ms`, unless the parent's deadline comes first.
 *
 * @example
 * using ctx = withTimeout(current(), 2000);
 * await fetch(baseUrl, { signal: ctx.signal });
 */
export function withTimeout(parent: Context, ms: number, options?: DeadlineOptions): CancelContext {
  checkNumber(ms, "ms");
  if (options) warnOfUnknown("withTimeout", options, ["cause"]);
  return cancelable(parent, "withTimeout", ms, options?.cause);
}

/** Like `withTimeout`, for the time from now until `date`. */
export function withDeadline(
  parent: Context,
  date: Date,
  options?: DeadlineOptions,
): CancelContext {
  check(typeof date?.getTime === "function" && !Number.isNaN(+date), "date", "a valid Date");
  if (options) warnOfUnknown("withDeadline", options, ["cause"]);
  return cancelable(parent, "withDeadline", +date - Date.now(), options?.cause, +date);
}

/**
 * A child in which `key` has `value`. It needs no cancelling.
 *
 * @example
 * const ctx = withValue(current(), kUserId, "u1");
 * run(ctx, () => console.log(current().value(kUserId)));
 */
export function withValue<T>(parent: Context, key: ContextKey<T>, value: NoInfer<T>): Context {
  const node = nodeOf(parent, "parent");
  checkKey(key, "key");
  const label = `withValue(${key.id.description ?? "unnamed"})`;
  const values = Values.with(node.values, key.id, value);
  return new ContextNode(node, label, node.lifetime, node.identity, values);
}

/**
 * A context with the values and IDs of `parent` that has no deadline and never ends. It keeps
 * nothing else of `parent`, so work that starts its own successor does not grow.
 *
 * @example
 * using cleanUp = withTimeout(withoutCancel(current()), 1000);
 * await sendReceipt(item, cleanUp.signal);
 */
export function withoutCancel(parent: Context): Context {
  const node = nodeOf(parent, "parent");
  const path = `${pathOf(node)}.withoutCancel`;
  const label = path.length > MAX_PATH_LENGTH ? `…${path.slice(-MAX_PATH_LENGTH)}` : path;
  return new ContextNode(
    undefined,
    label,
    Lifetime.endless(),
    node.identity,
    node.values?.compact(),
  );
}

export function cancelable(
  parent: Context,
  label: string,
  timeoutMs?: number,
  cause?: unknown,
  wallDeadline?: number,
): CancelNode {
  const node = nodeOf(parent, "parent");
  const lifetime = new Lifetime(node.lifetime, timeoutMs, cause, wallDeadline);
  return new CancelNode(node, label, lifetime, node.identity);
}

export function checkKey(key: ContextKey<unknown>, name: string): void {
  check(typeof key?.id === "symbol", name, "a ContextKey from createContextKey()");
}
