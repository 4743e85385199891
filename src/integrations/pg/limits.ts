import { forNewWork, warnIfRefused } from "../../call/late-work.js";
import type { Context } from "../../context/context.js";
import { nodeOf } from "../../context/context-node.js";
import { inherit } from "../../context/inherit.js";

/** A warning leaves out the statement's text, which may hold data. */
const STATEMENT = "a PostgreSQL statement";

/** Runs `work` under what limits it: `ctx` itself, or if it only `inherits` that, what a cut alone ends. */
export async function limited<T>(
  ctx: Context,
  inherits: boolean,
  work: (limit: Context) => T | Promise<T>,
): Promise<T> {
  if (!inherits) return await work(ctx);
  const limit = inherit(ctx, "postgres");
  try {
    return await work(limit);
  } finally {
    limit.cancel();
  }
}

/** Like `limited`, for work that takes a connection, and so is no part of work that is under way. */
export function newWork<T>(
  ctx: Context,
  inherits: boolean,
  work: (limit: Context) => Promise<T>,
): Promise<T> {
  const node = nodeOf(ctx);
  warnIfRefused(node, STATEMENT, inherits);
  return limited(inherits ? forNewWork(node, STATEMENT) : node, inherits, work);
}
