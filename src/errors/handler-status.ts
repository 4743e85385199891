import { Code, ConnectError } from "@connectrpc/connect";
import { contextErrorIn, hasName, isTimeout, stacklessError } from "../context/ending.js";
import { downstreamErrorWith } from "./downstream-errors.js";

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
