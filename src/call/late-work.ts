// Work that begins after its job has stopped acts for nobody. It may be another user's, in a worker
// or a timer that the job happened to create.

import type { ContextKey } from "@connectrpc/connect";
import { ContextNode, nodeOf, withIdentity } from "../context/context-node.js";
import { markCut } from "../context/cuts.js";
import { finished } from "../context/ending.js";
import { rebaseBaggage, refusing } from "../context/identity.js";
import { inheritedFrom } from "../context/inherit.js";
import type { Job } from "../context/job.js";
import { Lifetime } from "../context/lifetime.js";
import { kTransaction } from "../keys.js";
import { kLogger, logWarning } from "../logging/logger.js";
import { FirstTimes } from "./first-times.js";
import { type CallInfo, methodName } from "./telemetry.js";

const REFUSALS = {
  cut:
    "its request had been cut; if it is clean-up, or must follow what was done before, make it in " +
    "shield()",
  values:
    "it began after its request or task, and would have had that one's values; start work for that " +
    "caller with shield() or withoutCancel, and a worker or a timer under run(background(), …)",
  finished:
    "its context was that of a request or a task that was over, or derived from that; derive it " +
    "from withoutCancel",
};

/** These name nobody. A transaction that has finished refuses its own late statements. */
const NEUTRAL = [kLogger.id, kTransaction.id];

const warned = new FirstTimes();

/**
 * What new work inherits from `ctx`. Once the job of `ctx` is over, that has none of the job's baggage,
 * and has ended if the job had values. `sent` are keys that a store, whose keys are unknown, may hold.
 */
export function forNewWork(
  ctx: ContextNode,
  work: CallInfo["method"],
  sent: readonly (readonly [unknown, ContextKey<unknown>])[] = [],
): ContextNode {
  const base = baseIfOver(ctx);
  if (base === ctx) return ctx;
  let last = ctx;
  while (last.isLate && last.parent) last = last.parent;

  const harmless = [...NEUTRAL, ...(ctx.values?.ids(last.values) ?? [])];
  const ids = [...(last.values?.ids() ?? []), ...sent.map(([, key]) => key.id)];
  const isOfJob = (id: symbol): boolean => {
    const key = { id, defaultValue: undefined };
    return !harmless.includes(id) && ![undefined, base.value(key)].includes(last.value(key));
  };
  const own = withoutBaggageOf(last, ctx, base);
  if (!ids.some(isOfJob)) return own;

  warn(ctx, work, "values");
  const [refused, ending] = [new Lifetime(undefined), finished()];
  refused.end(ending);
  markCut(ending.error, ctx.lifetime.job as Job);
  return new ContextNode(ctx, "late", refused, own.identity, base.values);
}

/** Warns, once for each kind of work, if work under `ctx` is refused for the end of a job. */
export function warnIfRefused(ctx: ContextNode, work: CallInfo["method"], inherits: boolean): void {
  const lifetime = inherits ? inheritedFrom(ctx.lifetime) : ctx.lifetime;
  const { job } = lifetime.root;
  const kind = lifetime.poll()?.kind;
  if (job && kind === "finished") warn(ctx, work, "finished");
  else if (kind && job?.isServed && (lifetime.job || lifetime.root.poll())) warn(ctx, work, "cut");
}

function warn(ctx: ContextNode, work: CallInfo["method"], why: keyof typeof REFUSALS): void {
  const name = methodName(work) || "a message";
  const note = warned.add(why, name);
  if (note === undefined) return;
  logWarning(ctx, `${JSON.stringify(name)} was not sent, because ${REFUSALS[why]}.${note}`);
}

/** `ctx`, or if its job is over, the context that the job was begun under. */
function baseIfOver(ctx: ContextNode): ContextNode {
  const { job } = ctx.lifetime;
  const ending = job?.hasStopped && ctx.lifetime.poll();
  return ending && job.isOver(ending) ? baseIfOver(nodeOf(job.base)) : ctx;
}

/** `ctx` without the members that `last`, the job's last context, had beyond those of `base`. */
function withoutBaggageOf(last: ContextNode, ctx: ContextNode, base: ContextNode): ContextNode {
  const ofJob = last.identity.baggage;
  if (!ofJob || ofJob === base.identity.baggage) return ctx;
  return withIdentity(ctx, "late", {
    baggage: rebaseBaggage(ctx.identity.baggage, ofJob, base.identity.baggage),
    refusedBaggage: refusing(ctx.identity, ofJob),
  });
}
