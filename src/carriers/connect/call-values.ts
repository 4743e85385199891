import {
  type CallOptions,
  type ContextKey,
  type ContextValues,
  createContextKey,
  createContextValues,
} from "@connectrpc/connect";
import { kContext, kParent } from "../../call/context-of.js";
import type { Context } from "../../context/context.js";
import { type ContextNode, nodeOf } from "../../context/context-node.js";
import { shared } from "../../support/shared.js";

/** Whether the caller has asked for no timeout. Connect drops that before any interceptor sees it. */
export const kUntimed = shared("untimed", () => createContextKey(false));

/** `values` with the contexts of one call. The user's object may serve many, so it is left alone. */
export class CallValues implements ContextValues {
  readonly #values: ContextValues;
  readonly #ctx: ContextNode;
  readonly #parent: ContextNode | undefined;
  readonly #untimed: boolean | undefined;

  /** Calls that are made with these values have `parent`, or else the ambient context, as theirs. */
  constructor(values: ContextValues, ctx: ContextNode, parent?: ContextNode, untimed?: boolean) {
    this.#values = values;
    this.#ctx = ctx;
    this.#parent = parent;
    this.#untimed = untimed;
  }

  get<T>(key: ContextKey<T>): T {
    if (key.id === kContext.id) return this.#ctx as T;
    if (key.id === kUntimed.id && this.#untimed !== undefined) return this.#untimed as T;
    return key.id === kParent.id ? (this.#parent as T) : this.#values.get(key);
  }

  set<T>(key: ContextKey<T>, value: T): this {
    this.#values.set(key, value);
    return this;
  }

  delete(key: ContextKey<unknown>): this {
    this.#values.delete(key);
    return this;
  }
}

/**
 * Options that make a call under `ctx`, whatever is ambient. It needs the client interceptor.
 * With `timeoutMs: 0`, the call has no default timeout, and only the deadline of `ctx`.
 *
 * @example
 * using ctx = withTimeout(background(), 2000);
 * await inventory.reserve({ item }, callOptions(ctx));
 */
export function callOptions(ctx: Context, options?: CallOptions): CallOptions {
  const values = options?.contextValues ?? createContextValues();
  const node = nodeOf(ctx);
  const untimed = (options?.timeoutMs ?? 1) <= 0;
  return { ...options, contextValues: new CallValues(values, node, node, untimed) };
}
