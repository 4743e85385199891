// What `enforce: false` reports in place of a cut.
import { Code } from "@connectrpc/connect";
import type { ContextNode } from "../context/context-node.js";
import { logInfo, logWarning, withLogger } from "../logging/logger.js";
import type { Start } from "./call.js";
import type { WouldEnd } from "./call-record.js";
import { FirstTimes } from "./first-times.js";
import { isShutdown } from "./outcome.js";
import { isCallEnded } from "./outliving.js";
import { methodName } from "./telemetry.js";

const warned = new FirstTimes();

/** What a context would have been cut for, if `enforce` had not been false. */
export function wouldEndOf({ lifetime }: ContextNode): WouldEnd | undefined {
  const ending = lifetime.enforced?.poll();
  if (!ending) return undefined;
  if (ending.code === Code.DeadlineExceeded) return "deadline";
  if (isShutdown(ending)) return "shutdown";
  return isCallEnded(ending) ? "outlived" : "canceled";
}

/** Logs that a call would have been cut: each method's first as a warning, and the others at info. */
export function logWouldEnd({ settings, info, ctx }: Start, wouldEnd: WouldEnd): void {
  const method = methodName(info.method);
  const own = settings.logger ? withLogger(ctx, settings.logger) : ctx;
  const call = `the ${info.side}'s call of ${JSON.stringify(method)}`;
  const message = `${call} would have been cut (${wouldEnd}), and goes on under enforce: false.`;
  const note = warned.add(info.side, method);
  const fields = { side: info.side, method, wouldEnd };
  if (note !== undefined) logWarning(own, message + note, fields);
  else logInfo(own, message, fields);
}
