import {
  type CallOptions,
  type ContextKey,
  type ContextValues,
  createContextKey,
  createContextValues,
} from "@connectrpc/connect";
import { current } from "../context/ambient.js";
import type { Context } from "../context/context.js";
import { type ContextNode, nodeOf } from "../context/context-node.js";

/** The context of the call itself, which an interceptor hands to what comes after it. */
export const kCallContext = createContextKey<ContextNode | undefined>(undefined);

/** The parent that `callOptions` chose for an outgoing call. */
const kParent = createContextKey<ContextNode | undefined>(undefined);

/** The contexts of requests that are no RPCs, and so have no `ContextValues`. */
export const requestContexts = new WeakMap<object, Context>();

/** `values` and one value more. The user's object may serve many calls, so it is not written to. */
export class Overlay<V> implements ContextValues {
  readonly #values: ContextValues;
  readonly #id: symbol;
  readonly #value: V;

  constructor(values: ContextValues, key: ContextKey<V>, value: V) {
    this.#values = values;
    this.#id = key.id;
    this.#value = value;
  }

  get<T>(key: ContextKey<T>): T {
    return key.id === this.#id ? (this.#value as unknown as T) : this.#values.get(key);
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
 * The context of a call, from a handler's second argument, an interceptor's request, or a
 * request that has passed `contextMiddleware`. It works where nothing is ambient.
 */
export function contextOf(
  source: { values: ContextValues } | { contextValues: ContextValues } | { headers: object },
): Context {
  const { values, contextValues } = (source ?? {}) as Record<string, ContextValues | undefined>;
  const ctx = requestContexts.get(source) ?? (values ?? contextValues)?.get?.(kCallContext);
  if (ctx) return ctx;
  throw new Error(
    "this call has no context: put createServerInterceptor() in the server's interceptors, " +
      "before any that needs it, or contextMiddleware() before a plain route",
  );
}

/** Options that make a call under `ctx`, whatever is ambient. It needs the client interceptor. */
export function callOptions(ctx: Context, options?: CallOptions): CallOptions {
  const values = options?.contextValues ?? createContextValues();
  return { ...options, contextValues: new Overlay(values, kParent, nodeOf(ctx)) };
}

/** The context that an outgoing call is made under, and whether it came from `current()`. */
export interface Origin {
  readonly parent: ContextNode;
  readonly ambient: boolean;
}

export function originOf(values?: ContextValues): Origin {
  const explicit = values?.get(kParent);
  return { parent: explicit ?? nodeOf(current()), ambient: !explicit };
}
