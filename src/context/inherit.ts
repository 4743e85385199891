// How work follows a context that nobody passed to it, and that it only found ambient.

import type { Context } from "./context.js";
import { CancelNode, type ContextNode, nodeOf } from "./context-node.js";
import { markCut } from "./cuts.js";
import { finished } from "./ending.js";
import type { Identity } from "./identity.js";
import { Job } from "./job.js";
import { Lifetime } from "./lifetime.js";

/** Makes `lifetime` that of a new job, and the root of its tree. */
export function beginJob(
  lifetime: Lifetime,
  base: Context,
  { source }: Identity,
  isServed = false,
): Job {
  lifetime.root = lifetime;
  lifetime.job = new Job(base, isServed, source?.work);
  return lifetime.job;
}

/** Ends the job of `lifetime`, which has stopped. */
export function endJob(lifetime: Lifetime): void {
  lifetime.job?.stop();
  lifetime.end(finished());
}

/** If the job of `lifetime` has been cut, marks the error that its work now fails with. */
export function noteCut(lifetime: Lifetime): void {
  const { job } = lifetime;
  const ending = lifetime.poll();
  if (!job || !ending || !job.isCutBy(ending)) return;
  // The error of `base` is also that of work that has nothing to do with the job.
  if (ending !== nodeOf(job.base).lifetime.poll()) markCut(ending.error, job);
}

/** Makes `ctx` count as the context of the job of `own`, if it was derived from that. */
export function adopt(ctx: ContextNode, own: ContextNode): void {
  if (isBelow(ctx, own)) ctx.lifetime.job ??= own.lifetime.job;
}

function isBelow(ctx: ContextNode, ancestor: ContextNode): boolean {
  let at: ContextNode | undefined = ctx;
  while (at && at !== ancestor) at = at.parent;
  return at !== undefined;
}

/** What inherited work follows: `lifetime`, or the base of its job once that no longer holds it. */
export function inheritedFrom(lifetime: Lifetime): Lifetime {
  const { job } = lifetime;
  const ending = job && lifetime.poll();
  const isFree = ending && (!job.isCutBy(ending) || job.isOver(ending));
  return isFree ? inheritedFrom(nodeOf(job.base).lifetime) : lifetime;
}

/**
 * The lifetime of inherited work, which must end it. With `timeoutMs`, even an infinite one, the work
 * keeps its deadline after the job has finished, as a call does whose callee has been told of it.
 */
export function heirOf(lifetime: Lifetime, timeoutMs?: number): Lifetime {
  const parent = inheritedFrom(lifetime);
  const heir = new Lifetime(parent, timeoutMs);
  if (parent.job) heir.outlast(inheritedFrom, timeoutMs !== undefined);
  return heir;
}

/** A child of `ctx` with such a lifetime. A shutdown waits for its end. */
export function inherit(ctx: Context, label: string, timeoutMs?: number): CancelNode {
  const node = nodeOf(ctx);
  const lifetime = heirOf(node.lifetime, timeoutMs);
  const work = node.identity.source?.work;
  work?.begin();
  if (work) lifetime.watch(() => work.end());
  return new CancelNode(node, label, lifetime, node.identity);
}

/** The job whose deadline `lifetime` has, so that running out of it is a cut. */
export function deadlineSetterOf({ job, deadline, root }: Lifetime): Job | undefined {
  if (deadline === Infinity) return undefined;
  return job ?? (deadline === root.deadline ? root.job : undefined);
}
