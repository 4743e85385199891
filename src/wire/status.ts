import { Code, ConnectError } from "@connectrpc/connect";
import { contextErrorIn, hasCode, hasName, isTimeout, stacklessError } from "../context/ending.js";
import { brokenConnection } from "./connection-failure.js";
import { downstreamErrorWith } from "./downstream-errors.js";

/**
 * Both ends of a call time its deadline, and the first to fire resets the stream. The other
 * takes a reset this close to its own deadline for the deadline.
 */
export const DEADLINE_RACE_MS = 10;

/** The status for what a handler threw. Only a `ConnectError` tells the caller its text. */
export function statusOf(thrown: unknown): ConnectError {
  if (thrown instanceof ConnectError) return thrown;
  const ofGrpcJs = downstreamErrorWith((thrown as { metadata?: unknown } | undefined)?.metadata);
  if (ofGrpcJs) return ofGrpcJs;
  const aborted = hasName(thrown, "AbortError");
  // Node's timers, sockets and child processes wrap a signal's reason in an AbortError.
  if (isTimeout(aborted ? (thrown as Error).cause : thrown)) {
    return stacklessError("the operation timed out", Code.DeadlineExceeded, thrown);
  }
  const ofContext = contextErrorIn(thrown);
  if (aborted && ofContext?.code !== Code.DeadlineExceeded) {
    return stacklessError("the operation was canceled", Code.Canceled, thrown);
  }
  return ofContext ?? stacklessError("internal error", Code.Internal, thrown);
}

/** What a client makes of its transport's error, with `leftMs` to go until the deadline it sent. */
export function clientErrorOf(thrown: unknown, leftMs: number): unknown {
  // Some servers, Go's among them, reset the stream when their timer fires.
  if (hasCode(thrown, Code.Canceled) && leftMs <= DEADLINE_RACE_MS) {
    return stacklessError("the operation timed out", Code.DeadlineExceeded, thrown);
  }
  return brokenConnection(thrown) ?? thrown;
}

/** The name of a code in the Connect protocol, such as "deadline_exceeded", or "ok". */
export function codeName(code: Code | undefined): string {
  if (code === undefined) return "ok";
  return (Code[code] ?? "Unknown").replace(/\B[A-Z]/g, "_$&").toLowerCase();
}
