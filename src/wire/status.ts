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

function httpStatusOf(code: Code): number {
  return PAIRS.find((pair) => pair[0] === code)?.[1] ?? 500;
}

/** Whether a response with `status` has no body, though some runtimes give it an empty stream. */
export function isBodiless(status: number): boolean {
  return status === 204 || status === 205 || status === 304;
}

/** What stands for an HTTP status in a call's record; undefined for a success. */
export function errorOfHttpStatus(status: number): ConnectError | undefined {
  if (status < 400) return undefined;
  const known = PAIRS.find((pair) => pair[1] === status)?.[0];
  const code = known ?? (status < 500 ? Code.InvalidArgument : Code.Unknown);
  return stacklessError(`HTTP ${status}`, code);
}

/** How a plain HTTP route answers with an error: as the Connect protocol does. */
export function httpErrorOf(code: Code, message: string): { status: number; json: string } {
  const json = JSON.stringify({ code: codeName(code), message });
  return { status: httpStatusOf(code), json };
}

/** The name of a code in the Connect protocol, such as "deadline_exceeded", or "ok". */
export function codeName(code: Code | undefined): string {
  if (code === undefined) return "ok";
  return (Code[code] ?? "Unknown").replace(/\B[A-Z]/g, "_$&").toLowerCase();
}
