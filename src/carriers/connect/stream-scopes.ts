import { captureScope } from "#platform";
import type { ServerCall } from "../../call/server-call.js";
import { enter } from "../../context/ambient.js";
import type { Source } from "../../context/identity.js";
import type { Scope } from "../../support/scope.js";
import type { Next, RpcRequest, RpcResponse } from "./request.js";
import { mapReads } from "./streams.js";

/**
 * Calls `next`, so that a later interceptor's `run(ctx, () => next(req))` reaches a streaming handler.
 * A generator runs under the context of whoever reads it, and that is long after `run` has returned.
 * So until the call has its response, one that comes out of a `run` is bound to that context.
 */
export async function withStreamScopes(
  call: ServerCall,
  req: RpcRequest,
  next: Next,
): Promise<RpcResponse> {
  // This kind of handler has done its work by the time that it has a response.
  if (req.method.methodKind === "client_streaming") return await next(req);
  const source = call.ctx.identity.source as Source;
  const { onRun } = source;
  source.onRun = (ctx, result) =>
    result.then((value) => {
      const res = value as RpcResponse | undefined;
      if (res?.stream !== true || res.method !== req.method) return value;
      const scope: Scope = enter(ctx, captureScope) ?? ((fn) => enter(ctx, fn));
      return { ...res, message: mapReads(res.message, (iterator) => iterator.next(), scope) };
    });
  try {
    return await next(req);
  } finally {
    source.onRun = onRun;
  }
}
