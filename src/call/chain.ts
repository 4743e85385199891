// What the library's interceptors tell later ones. It rides on the request and not in its
// `contextValues`, which a user's interceptor may pass to a call of its own.
import type { Interceptor, StreamRequest, UnaryRequest } from "@connectrpc/connect";
import { ambientContext } from "../context/ambient.js";
import { type ContextNode, nodeOf } from "../context/context-node.js";
import { background } from "../context/derive.js";
import { CallValues, chosenParent } from "./call-values.js";
import type { ClientCall } from "./client-call.js";
import type { ServerCall } from "./server-call.js";
import type { Attempt, Origin } from "./start-call.js";

export const kChain: unique symbol = Symbol("connectrpc-context");

export interface Chain {
  /** The call that the server or the client interceptor has begun. */
  readonly call?: ServerCall | ClientCall | undefined;
  /** The context that was last handed on. A browser has no ambient one after an `await`. */
  readonly ctx?: ContextNode | undefined;
  readonly attempt?: Attempt | undefined;
}

export type Request = (UnaryRequest | StreamRequest) & { readonly [kChain]?: Chain };
export type Next = (req: Request) => ReturnType<ReturnType<Interceptor>>;
export type Response = Awaited<ReturnType<Next>>;

/** The context that a client's request is made under: the chosen one, else the ambient one. */
export function originOf(req: Request): Origin {
  const chosen = chosenParent(req.contextValues);
  const parent = chosen ?? nodeOf(ambientContext() ?? req[kChain]?.ctx ?? background());
  return { parent, ambient: !chosen };
}

/** `req` with `ctx` as its context, also in place of one that `callOptions` chose. */
export function handOn<R extends Request>(req: R, ctx: ContextNode): R {
  const contextValues = new CallValues(
    req.contextValues,
    ctx,
    chosenParent(req.contextValues) && ctx,
  );
  return changed(req, { contextValues, [kChain]: { ...req[kChain], ctx } });
}

/** A copy of `req` with `changes`. A spread that then adds a member is slow in V8. */
export function changed<R extends Request>(req: R, changes: Partial<Request>): R {
  return Object.assign({}, req, changes);
}
