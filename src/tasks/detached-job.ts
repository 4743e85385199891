import type { Context } from "../context/context.js";
import { type CancelNode, nodeOf } from "../context/context-node.js";
import { cancelable, withoutCancel } from "../context/derive.js";
import { beginJob, noteCut } from "../context/inherit.js";

/** The context of a job that has the IDs and values of `parent`, and a timeout of its own. */
export function detachedJob(parent: Context, label: string, timeoutMs: number): CancelNode {
  const ctx = cancelable(withoutCancel(parent), label, timeoutMs);
  beginJob(ctx.lifetime, withoutCancel(serviceOf(parent)), ctx.identity);
  ctx.lifetime.watch(() => noteCut(ctx.lifetime));
  return ctx;
}

/** The context above all the jobs of `ctx`, whose values belong to no caller. */
function serviceOf(ctx: Context): Context {
  const { job } = nodeOf(ctx, "parent").lifetime.root;
  return job ? serviceOf(job.base) : ctx;
}
