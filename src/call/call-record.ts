import { Code, ConnectError } from "@connectrpc/connect";
import type { Context } from "../context/context.js";
import { hasName } from "../context/ending.js";
import { brokenConnection } from "../errors/connection-failure.js";
import { statusOf } from "../errors/handler-status.js";
import type { Logger } from "../logging/adapt-logger.js";
import { loggable } from "../logging/loggable.js";
import { logError, logFields, printError, withLogger } from "../logging/logger.js";
import type { Outcome } from "./outcome.js";

export type WouldEnd = "deadline" | "canceled" | "shutdown";

/** How a call went: what `onCallEnd` gets and the log line shows. */
export interface CallRecord {
  side: "server" | "client";
  /** "shop.v1.OrderService/PlaceOrder", or "GET /orders" for plain HTTP. */
  method: string;
  /** "ok", or a code as the Connect protocol names it, such as "deadline_exceeded". */
  code: string;
  /** "completed" if the work ended by itself, with any code. */
  endReason: "completed" | "deadline" | "canceled" | "shutdown";
  /** Under `enforce: false`, what would have cut this call. */
  wouldEnd?: WouldEnd | undefined;
  /** On a client, under retry or hedging. The first is 1. */
  attempt?: number | undefined;
  /** On a server, the wait in admission. */
  queuedMs?: number | undefined;
  durationMs: number;
  /** The timeout that the server received or the client sent. */
  timeoutMs: number | undefined;
  requestId: string | undefined;
  traceId: string | undefined;
  spanId: string | undefined;
  /** The other end, as host and port. A server knows it only through `recordArrival`. */
  peer: string | undefined;
  /** The status of the response, for plain HTTP. */
  httpStatus: number | undefined;
  /** What was thrown, or the status if the context ended the call. */
  error: unknown;
}

/** Those who hear of a call's end, beside its span. */
export interface Hooks {
  readonly logger?: Logger | undefined;
  readonly onCallEnd?: ((record: CallRecord) => unknown) | undefined;
}

/** Gives `record` to the span and the hooks. What one of them throws is logged, and stops no other. */
export function report(
  { logger, onCallEnd }: Hooks,
  ctx: Context,
  span: { end(record: CallRecord, outcome: Outcome): void } | undefined,
  record: CallRecord,
  outcome: Outcome,
): void {
  const complain = (error: unknown): void => {
    logError(logger ? withLogger(ctx, logger) : ctx, error, "reporting the end of a call failed");
  };
  if (span) guard(() => span.end(record, outcome), complain);
  if (logger) guard(() => logCall(logger, ctx, record, outcome), complain);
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

/** Error: the service is broken. Warn: it is strained or refusing. Info: it worked as meant. */
function levelOf(code: Code | undefined): "info" | "warn" | "error" {
  switch (code) {
    case Code.Unknown:
    case Code.Unimplemented:
    case Code.Internal:
    case Code.DataLoss:
      return "error";
    case undefined:
    case Code.Canceled:
    case Code.InvalidArgument:
    case Code.NotFound:
    case Code.AlreadyExists:
    case Code.Unauthenticated:
      return "info";
    default:
      return "warn";
  }
}

function logCall(
  logger: Logger,
  ctx: Context,
  { error, ...record }: CallRecord,
  outcome: Outcome,
): void {
  const status = outcome.kind === "ok" ? undefined : outcome.status;
  const level = levelOf(status?.code);
  const fields: Record<string, unknown> = { ...logFields(ctx), ...record };
  if (status) fields.reason = status.rawMessage;
  // A stack helps where something broke, or where the status hides what was thrown.
  if (error !== undefined && (level === "error" || !(error instanceof ConnectError))) {
    fields.err = loggable(error);
  }
  logger[level](fields, "call ended");
}

/** For what a handler throws after its call, whose context is `ctx`, has had its record. */
export function logLateFailure(ctx: Context, thrown: unknown, { onCallEnd }: Hooks): void {
  // A handler that stops because its context ended has done right.
  const { code } = statusOf(thrown);
  if (code === Code.Canceled || code === Code.DeadlineExceeded) return;
  const message = "the handler failed after its call had ended";
  if (isPlainBug(thrown)) printError(ctx, thrown, message);
  else if (!logError(ctx, thrown, message, "warn") && !onCallEnd) printError(ctx, thrown, message);
}

/**
 * An SDK that is stopped throws an error of its own, which names no cause, so only the language's
 * errors count. The platform uses their classes too, with a `code` or for a failed `fetch`.
 */
function isPlainBug(thrown: unknown): boolean {
  const ofLanguage = ["TypeError", "ReferenceError", "RangeError"].some((name) =>
    hasName(thrown, name),
  );
  return ofLanguage && !("code" in (thrown as Error)) && !brokenConnection(thrown);
}
