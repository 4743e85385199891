import { type ContextValues, createContextKey } from "@connectrpc/connect";
import type { Context } from "../context/context.js";
import { type ContextNode, nodeOf } from "../context/context-node.js";
import { shared } from "../support/shared.js";
import { warnOnce } from "../support/warn.js";

/** The context that `contextOf` gives. */
export const kContext = shared("context", () => createContextKey<Context | undefined>(undefined));

/** The parent that `callOptions` chose for an outgoing call. */
export const kParent = shared("parent", () => createContextKey<Context | undefined>(undefined));

/** The contexts of requests that are no RPCs, and so have no `ContextValues`. */
export const requestContexts = shared("requests", () => new WeakMap<object, Context>());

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

/** The parent that `callOptions` chose, if it chose one. */
export function chosenParent(values: ContextValues): ContextNode | undefined {
  const parent = values.get(kParent);
  return parent && nodeOf(parent);
}
