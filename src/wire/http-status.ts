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

/** The codes that gRPC and Connect give a response that has an HTTP status and none of their own. */
const OF_BARE_STATUS: Record<string, Code> = {
  400: Code.Internal,
  401: Code.Unauthenticated,
  403: Code.PermissionDenied,
  404: Code.Unimplemented,
  429: Code.Unavailable,
  502: Code.Unavailable,
  503: Code.Unavailable,
  504: Code.Unavailable,
};

/** The HTTP status that `error` stands for, if it has Connect's wording and code for that. */
export function httpStatusIn({ rawMessage, code }: ConnectError): number | undefined {
  const status = /^HTTP (\d+)$/.exec(rawMessage)?.[1];
  return status && code === (OF_BARE_STATUS[status] ?? Code.Unknown) ? Number(status) : undefined;
}
