import { Code, ConnectError } from "@connectrpc/connect";
import { hasName, isTimeout, stacklessError } from "../context/ending.js";

/**
 * Both ends of a call time its deadline, and the first to fire resets the stream. The other
 * takes a reset this close to its own deadline for the deadline.
 */
export const DEADLINE_RACE_MS = 10;

/** The status for what a handler threw. Only a `ConnectError` tells the caller its text. */
export function statusOf(thrown: unknown): ConnectError {
  if (thrown instanceof ConnectError) return thrown;
  const aborted = hasName(thrown, "AbortError");
  // Node's timers, sockets and child processes wrap a signal's reason in an AbortError.
  if (isTimeout(aborted ? (thrown as Error).cause : thrown)) {
    return stacklessError("the operation timed out", Code.DeadlineExceeded, thrown);
  }
  if (aborted) return stacklessError("the operation was canceled", Code.Canceled, thrown);
  return stacklessError("internal error", Code.Internal, thrown);
}

/** Headers that a response has and that nobody gives an error of their own. */
const RESPONSE_HEADERS = ["content-type", "grpc-status", "content-length", "date"];

/**
 * A copy of `error` for one caller; the original may be a constant that many calls throw.
 * The error of a downstream call loses its metadata, which holds that call's HTTP headers.
 */
export function copyForCaller(error: ConnectError): ConnectError {
  const copy = stacklessError(error.rawMessage, error.code, error);
  copy.details = [...error.details];
  if (!RESPONSE_HEADERS.some((name) => error.metadata.has(name))) {
    for (const [name, value] of error.metadata) copy.metadata.append(name, value);
  }
  return copy;
}

/** The name of a code in the Connect protocol, such as "deadline_exceeded", or "ok". */
export function codeName(code: Code | undefined): string {
  if (code === undefined) return "ok";
  return (Code[code] ?? "Unknown").replace(/\B[A-Z]/g, "_$&").toLowerCase();
}
