import { Code, type ConnectError } from "@connectrpc/connect";
import { ambientContext, run } from "../context/ambient.js";
import { ContextNode } from "../context/context-node.js";
import { Ending } from "../context/ending.js";
import { Lifetime } from "../context/lifetime.js";
import { logError, withLogger } from "../logging/logger.js";
import { codeName } from "../wire/status.js";
import { type CallRecord, logCall } from "./call-record.js";
import type { Settings } from "./options.js";
import { type Failure, failed, interrupted, isInterruption, type Outcome } from "./outcome.js";
import { type CallInfo, type CallSpan, methodName } from "./telemetry.js";

/** What is known of a call, on either side, for its span, its log line and its record. */
export interface CallFacts {
  readonly settings: Settings;
  readonly info: CallInfo;
  /** The call's own context, which ends when the call does. */
  readonly ctx: ContextNode;
  readonly span: CallSpan | undefined;
  readonly startedAt: number;
  /** The timeout that was received or sent, if there was one. */
  readonly timeoutMs: number | undefined;
  /** Whether AsyncLocalStorage may be used. */
  readonly ambient: boolean;
  /** The last context that a later interceptor gave to `continueWith`. */
  inner?: ContextNode;
  /** The work that it began, which may run on after `continueWith` has rejected. */
  innerWork?: Promise<unknown>;
  /** The status of a plain HTTP response, once it has begun. */
  httpStatus?: number;
  /** When the call was answered, if it may end much later with no more work done. */
  answeredAt?: number | undefined;
}

const ENDED = "the call has ended; for work that outlives it, use withoutCancel";

/**
 * Aborting a signal takes an error, which is the largest cost of a call. Outgoing calls share one,
 * since their context is ambient nowhere. A handler's error reaches its late work, so it is its own.
 */
const OUTGOING_ENDED = new Ending(Code.Canceled, ENDED);

/** The outcome for what the work threw. The end of the context it ran under is an interruption. */
export function failureOf({ inner }: CallFacts, status: ConnectError, thrown: unknown): Failure {
  const ending = inner?.lifetime.poll();
  return ending && ending.error === thrown ? interrupted(ending) : failed(status, thrown);
}

/** What follows every outcome: the call's context ends, and the call is reported. */
export function conclude(facts: CallFacts, outcome: Outcome): void {
  const { settings, ctx, inner = ctx, span } = facts;
  const ended = facts.info.side === "client" ? OUTGOING_ENDED : new Ending(Code.Canceled, ENDED);
  ctx.lifetime.end(isInterruption(outcome) ? outcome.ending : ended);
  if (!settings.logger && !settings.onCallEnd) {
    if (span) report(facts, inner, outcome);
    return;
  }
  // Hooks get the call's IDs and values, not those of whoever ended it, and can make calls.
  const after = new ContextNode(ctx, "onCallEnd", Lifetime.endless(), ctx.identity, inner.values);
  if (facts.ambient || (facts.info.side === "client" && ambientContext())) {
    run(after, () => report(facts, after, outcome));
  } else {
    report(facts, after, outcome);
  }
}

function report(facts: CallFacts, ctx: ContextNode, outcome: Outcome): void {
  const { settings, span, info, startedAt } = facts;
  const { logger, onCallEnd } = settings;
  const { requestId, trace } = facts.ctx.identity;
  const failure = outcome.kind === "ok" ? undefined : outcome;
  const record: CallRecord = {
    side: info.side,
    method: methodName(info.method),
    code: codeName(failure?.status.code),
    durationMs: Math.round(((facts.answeredAt ?? performance.now()) - startedAt) * 1000) / 1000,
    timeoutMs: facts.timeoutMs,
    requestId,
    traceId: trace?.traceId,
    spanId: trace?.spanId,
    peer: peerOf(info),
    httpStatus: facts.httpStatus,
    error: failure?.error,
  };
  const complain = (error: unknown): void => {
    logError(logger ? withLogger(ctx, logger) : ctx, error, "reporting the end of a call failed");
  };
  if (span) guard(() => span.end(record, outcome), complain);
  if (logger) guard(() => logCall(logger, ctx, record, failure?.status), complain);
  if (onCallEnd) guard(() => onCallEnd(record), complain);
}

function guard(hook: () => unknown, complain: (error: unknown) => void): void {
  try {
    const result = hook();
    if (result instanceof Promise) result.catch(complain);
  } catch (error) {
    complain(error);
  }
}

function peerOf({ side, url, peer }: CallInfo): string | undefined {
  if (side === "client") return /^\w+:\/\/(?:[^/?#]*@)?([^/?#]+)/.exec(url)?.[1];
  if (!peer) return undefined;
  return `${peer.address.includes(":") ? `[${peer.address}]` : peer.address}:${peer.port}`;
}
