import {
  type CallOptions,
  type ContextKey,
  type ContextValues,
  createContextValues,
} from "@connectrpc/connect";
import { kContext, kParent } from "../../call/context-of.js";
import type { Context } from "../../context/context.js";
import { type ContextNode, nodeOf } from "../../context/context-node.js";

/** `values` with the contexts of one call. The user's object may serve many, so it is left alone. */
export class CallValues implements ContextValues {
  readonly #values: ContextValues;
  readonly #ctx: ContextNode;
  readonly #parent: ContextNode | undefined;

  /** Calls that are made with these values have `parent`, or else the ambient context, as theirs. */
  constructor(values: ContextValues, ctx: ContextNode, parent?: ContextNode) {
    this.#values = values;
    this.#ctx = ctx;
    this.#parent = parent;
  }

  get<T>(key: ContextKey<T>): T {
    if (key.id === kContext.id) return this.#ctx as T;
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
 *
 * @example
 * using ctx = withTimeout(background(), 2000);
 * await inventory.reserve({ item }, callOptions(ctx));
 */
export function callOptions(ctx: Context, options?: CallOptions): CallOptions {
  const values = options?.contextValues ?? createContextValues();
  const node = nodeOf(ctx);
  return { ...options, contextValues: new CallValues(values, node, node) };
}
