// Work that is cut because its request has been answered often fails unseen, as a cache's refresh does.
import { Code } from "@connectrpc/connect";
import type { ContextNode } from "../context/context-node.js";
import { Ending, type Finished } from "../context/ending.js";
import { logWarning } from "../logging/logger.js";
import { type CallInfo, methodName } from "./telemetry.js";

const ENDED = "the call has ended; for work that outlives it, use withoutCancel";
const REMEDY =
  "Await it, also in a task of createBackgroundTasks. Run a stream that is read on, or work that " +
  "requests share, under background()";

/** After this many pairs of a method and its work, no more are reported. */
const MAX_PAIRS = 1000;
const reported = new Set<string>();

/** The end of a context whose call is over. `answered` is the call's method, if it went well. */
export class CallEnded extends Ending {
  constructor(readonly answered?: CallInfo["method"]) {
    super(Code.Canceled, ENDED);
  }
}

/** What a context would have been cut for, if `enforce` had not been false. */
export function wouldEndOf({
  lifetime,
}: ContextNode): "deadline" | "canceled" | "outlived" | undefined {
  const ending = lifetime.enforced?.poll();
  if (!ending) return undefined;
  if (ending.code === Code.DeadlineExceeded) return "deadline";
  return isCallEnded(ending) ? "outlived" : "canceled";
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
  const pair = [request, work].map(withoutIds).join();
  if (reported.has(pair) || reported.size >= MAX_PAIRS) return;
  reported.add(pair);
  const verb = ctx.lifetime.enforced ? "would be" : "was";
  const why = answered
    ? `the call of ${JSON.stringify(request)} that began it had been answered`
    : `the ${owner} that began it was over`;
  logWarning(ctx, `${JSON.stringify(work)} ${verb} cancelled, because ${why}. ${REMEDY}`);
}

/** The name of a plain HTTP request is a verb and a path, which may have IDs in it and be long. */
function withoutIds(name: string): string {
  if (!name.includes(" ")) return name;
  return name
    .slice(0, 200)
    .split("/")
    .map((part) => (/\d/.test(part) ? "" : part))
    .join("/");
}
