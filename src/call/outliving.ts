// Work that is cut because its request has been answered often fails unseen, as a cache's refresh does.
import { Code } from "@connectrpc/connect";
import type { ContextNode } from "../context/context-node.js";
import { Ending, type Finished } from "../context/ending.js";
import { logWarning } from "../logging/logger.js";
import { FirstTimes } from "./first-times.js";
import { type CallInfo, methodName } from "./telemetry.js";

const ENDED = "the call has ended; for work that outlives it, use withoutCancel";
const REMEDY =
  "Await it, also in a task of createBackgroundTasks. Run a stream that is read on, or work that " +
  "requests share, under background()";

const warned = new FirstTimes();

/** The end of a context whose call is over. `answered` is the call's method, if it went well. */
export class CallEnded extends Ending {
  constructor(readonly answered?: CallInfo["method"]) {
    super(Code.Canceled, ENDED);
  }
}

export function isCallEnded(ending: Ending): boolean {
  return ending.message === ENDED;
}

/**
 * Warns if the answer to its request ends `ctx`, or would, before the result is called. `work`
 * names what is cut, or gives nothing if that does not matter.
 */
export function watchForAnswer(ctx: ContextNode, work: () => string | undefined): () => void {
  const { enforced } = ctx.lifetime;
  const lifetime = enforced ?? ctx.lifetime;
  const onEnd = (ending: Ending): void => warnOfCut(ctx, ending, work());
  lifetime.watch(onEnd);
  return () => lifetime.unwatch(onEnd);
}

/** Warns, once for each pair, if `ending` is that of a request that was answered or of a task that returned. */
export function warnOfCut(ctx: ContextNode, ending: Ending, work: string | undefined): void {
  // The ending may be of another copy of the library.
  const { answered } = ending as CallEnded;
  const { owner } = ending as Finished;
  const request = answered ? methodName(answered) : owner;
  if (!request || !work) return;
  const note = warned.add(work, request);
  if (note === undefined) return;
  const verb = ctx.err ? "was" : "would be";
  const why = answered
    ? `the call of ${JSON.stringify(request)} that began it had been answered`
    : `the ${owner} that began it was over`;
  logWarning(ctx, `${JSON.stringify(work)} ${verb} cancelled, because ${why}. ${REMEDY}.${note}`);
}
