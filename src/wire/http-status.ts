import { Code, type ConnectError } from "@connectrpc/connect";
import { stacklessError } from "../context/ending.js";

/** The Connect protocol's pairs. Where codes share a status, the first is the one read back. */
const PAIRS: readonly [Code, number][] = [
  [Code.InvalidArgument, 400],
  [Code.FailedPrecondition, 400],
  [Code.OutOfRange, 400],
  [Code.Unauthenticated, 401],
  [Code.PermissionDenied, 403],
  [Code.NotFound, 404],
  [Code.Aborted, 409],
  [Code.AlreadyExists, 409],
  [Code.ResourceExhausted, 429],
  [Code.Canceled, 499],
  [Code.Internal, 500],
  [Code.Unimplemented, 501],
  [Code.Unavailable, 503],
  [Code.DeadlineExceeded, 504],
];

export function httpStatusOf(code: Code): number {
  return PAIRS.find((pair) => pair[0] === code)?.[1] ?? 500;
}

/** What stands for an HTTP status in a call's record; undefined for a success. */
export function errorOfHttpStatus(status: number): ConnectError | undefined {
  if (status < 400) return undefined;
  const known = PAIRS.find((pair) => pair[1] === status)?.[0];
  const code = known ?? (status < 500 ? Code.InvalidArgument : Code.Unknown);
  return stacklessError(`HTTP ${status}`, code);
}
