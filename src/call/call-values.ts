import {
  type CallOptions,
  type ContextKey,
  type ContextValues,
  createContextKey,
  createContextValues,
} from "@connectrpc/connect";
import type { Context } from "../context/context.js";
import { type ContextNode, nodeOf } from "../context/context-node.js";
import { shared } from "../support/shared.js";
import { warnOnce } from "../support/warn.js";

/** The context that `contextOf` gives. */
const kContext = shared("context", () => createContextKey<Context | undefined>(undefined));

/** The parent that `callOptions` chose for an outgoing call. */
const kParent = shared("parent", () => createContextKey<Context | undefined>(undefined));

/** The contexts of requests that are no RPCs, and so have no `ContextValues`. */
export const requestContexts = shared("requests", () => new WeakMap<object, Context>());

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

type Source =
  | { values: ContextValues }
  | { contextValues: ContextValues }
  | { headers: object }
  | { raw: object }
  | { metadata: object };

const NO_CONTEXT =
  "this call has no context: put createServerInterceptor() in the server's interceptors, " +
  "before any that needs it, or contextMiddleware() before a plain route";

/**
 * The context of a call, from a handler's second argument, an interceptor's request, a grpc-js
 * call, or a plain request, also as Fastify or Hono wrap it. It works where nothing is ambient.
 *
 * @example
 * const timed: Interceptor = (next) => (req) => {
 *   console.log(contextOf(req).remainingMs());
 *   return next(req);
 * };
 */
export function contextOf(source: Source): Context {
  const { values, contextValues } = (source ?? {}) as Record<string, ContextValues | undefined>;
  const { raw, metadata } = (source ?? {}) as Record<"raw" | "metadata", object>;
  const ctx =
    (values ?? contextValues)?.get?.(kContext) ??
    requestContexts.get(source) ??
    requestContexts.get(raw ?? metadata);
  if (ctx) return ctx;
  // Connect shows what a handler throws to nobody, and tells the caller "internal error".
  warnOnce(NO_CONTEXT);
  throw new Error(NO_CONTEXT);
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

/** The parent that `callOptions` chose, if it chose one. */
export function chosenParent(values: ContextValues): ContextNode | undefined {
  const parent = values.get(kParent);
  return parent && nodeOf(parent);
}
