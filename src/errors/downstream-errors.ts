import { ConnectError, createContextKey } from "@connectrpc/connect";
import { copyCut } from "../context/cuts.js";
import { stacklessError } from "../context/ending.js";
import { shared } from "../support/shared.js";
import { isTrail } from "../wire/deadline-trail.js";
import { addedTo, sendable } from "../wire/response-headers.js";
import { parsePushback, RETRY_PUSHBACK } from "../wire/retry-headers.js";
import { isOfConnection } from "./connection-failure.js";
import { httpStatusIn } from "./response-ending.js";

/** What a caller hears in place of a callee's text. */
export const WITHHELD = "the request failed";

interface Arrival {
  readonly error: ConnectError;
  /** The entries that came from the callee, and that the handler has not replaced. */
  readonly theirs: Headers;
  /** The metadata as it is now. */
  read(): Headers;
}

/** The errors of downstream calls, by their metadata objects. */
const arrived = shared("arrived errors", () => new WeakMap<object, Arrival>());

/**
 * Records that `error` is a downstream call's, so that its metadata is not passed on. grpc-js hands
 * on an error's `metadata` and not the error, so that is what it is known by.
 */
export function markDownstream(
  error: ConnectError,
  metadata: object = error.metadata,
  read: Arrival["read"] = () => error.metadata,
): void {
  copyCut(error.metadata, metadata);
  if (arrived.has(metadata)) return;
  const theirs = new Headers(error.metadata);
  arrived.set(metadata, { error, theirs, read });
  // A value that the handler sets is its own, also if the callee has sent the same.
  for (const name of ["set", "delete", "remove"]) {
    const change = Reflect.get(metadata, name);
    const value = (header: string, ...rest: unknown[]): unknown => {
      const result = change.call(metadata, header, ...rest);
      theirs.delete(header);
      return result;
    };
    if (change)
      Object.defineProperty(metadata, name, { value, configurable: true, writable: true });
  }
}

/** The metadata objects of the errors that a client has given up repeating. */
const exhausted = shared("exhausted errors", () => new WeakSet<object>());

/** Records that the attempts of a call are used up, so that no caller repeats them all. */
export function markExhausted(error: ConnectError): void {
  exhausted.add(error.metadata);
}

export function downstreamErrorWith(metadata: unknown): ConnectError | undefined {
  return arrived.get(metadata as object)?.error;
}

/** The errors that were made from a grpc-js status, and so lack any mark that Connect had set. */
const copies = new WeakSet<ConnectError>();

/** Records that `copy` was made from an error with `metadata`, which may be a downstream call's. */
export function markCopy(copy: ConnectError, metadata: object): void {
  copies.add(copy);
  const origin = arrived.get(metadata);
  if (origin) arrived.set(copy.metadata, origin);
  if (exhausted.has(metadata)) markExhausted(copy);
  copyCut(metadata, copy.metadata);
}

function arrivalOf(status: ConnectError, thrown: unknown): Arrival | undefined {
  return (
    arrived.get((thrown as ConnectError | undefined)?.metadata as object) ??
    arrived.get(status.metadata)
  );
}

/** Whether `status`, which stands for what a handler threw, has the words of a downstream call. */
export function isDownstream(status: ConnectError, thrown: unknown): boolean {
  if (arrivalOf(status, thrown) || seemsDownstream(status) || seemsQuoted(status)) return true;
  // `ConnectError.from` makes an error of the handler's own out of the text of another.
  const { cause } = status;
  if (cause instanceof ConnectError)
    return cause !== status && quotes(status, cause.rawMessage) && isDownstream(cause, cause);
  const { details, metadata, message } = (cause ?? {}) as Record<string, unknown>;
  return metadata ? quotes(status, details) : isOfConnection(cause) && quotes(status, message);
}

function quotes({ rawMessage }: ConnectError, text: unknown): boolean {
  return typeof text === "string" && text !== "" && rawMessage.includes(text);
}

/**
 * A copy of `status` for one caller; the original may be a constant that many calls throw. It has
 * the metadata that the handler set and that is safe to send, and none that a callee sent. If the
 * call that failed must not be repeated, it says so.
 */
export function copyForCaller(
  status: ConnectError,
  cause: unknown,
  isPrivate: boolean,
): ConnectError {
  // Half of a surrogate pair, which JSON can carry, makes Connect throw as it writes gRPC trailers.
  const message = isPrivate ? WITHHELD : status.rawMessage.replace(/\p{Surrogate}/gu, "\uFFFD");
  const copy = stacklessError(message, status.code, cause);
  copy.details = status.details.filter((detail) => !isPrivate || isTrail(detail));
  const arrival = arrivalOf(status, cause);
  const now = arrival?.read() ?? status.metadata;
  const theirs = arrival?.theirs ?? (isPrivate || seemsDownstream(status) ? now : undefined);
  for (const [name, value] of sendable(theirs ? addedTo(theirs, now) : now))
    copy.metadata.append(name, value);
  const isForbidden = parsePushback(theirs?.get(RETRY_PUSHBACK) ?? null) === Infinity;
  // What the handler has said of retries itself stands.
  if ((isForbidden || exhausted.has(status.metadata)) && !copy.metadata.has(RETRY_PUSHBACK))
    copy.metadata.set(RETRY_PUSHBACK, "-1");
  return copy;
}

/** How grpc-js words a call's error, and how it and Node word the failures that name an address. */
const OF_A_CLIENT =
  /^(\d+ [A-Z_]+: |No connection established|Name resolution failed|Deadline exceeded after |(connect|getaddrinfo) E[A-Z_]+ )/;

/** A grpc-js server shows an interceptor only a status, and not the error that it was made from. */
function seemsQuoted({ rawMessage, metadata }: ConnectError): boolean {
  return OF_A_CLIENT.test(rawMessage) || (metadata.has("date") && metadata.has("content-type"));
}

/** How Connect words a response that is no status. */
const NO_STATUS = /^(unsupported (content type|response encoding) |invalid grpc-status: )/;
/** The types of the responses that can have one. */
const WITH_STATUS = /^application\/(json|connect|grpc)/i;

/**
 * For the error of a client that has no client interceptor. Later versions of Connect mark most
 * such errors. The rest have its wording or the headers of a response, but so may a handler's own
 * error. Only the stack tells these two apart, and where it cannot, nothing is passed on.
 */
function seemsDownstream(error: ConnectError & { isWireError?: boolean }): boolean {
  const { isWireError, rawMessage, metadata, stack = "" } = error;
  if (isWireError) return true;
  const isNoStatus = httpStatusIn(error) !== undefined || NO_STATUS.test(rawMessage);
  // Not `grpc-status-details-bin`, which is also how a grpc-js handler gives details of its own.
  const ofGrpc = metadata.has("grpc-status") || metadata.has("grpc-message");
  if (!isNoStatus && !ofGrpc && !WITH_STATUS.test(metadata.get("content-type") ?? "")) return false;
  const hasNames = createContextKey.name === "createContextKey" && /^ +at /m.test(stack);
  if (hasNames) return /^ +at (findTrailerError|errorFromJson|validateResponse)/m.test(stack);
  // The mark is missing where gRPC-Web gives an HTTP error a message.
  if (isNoStatus || metadata.has("grpc-message")) return true;
  return isWireError === undefined || copies.has(error);
}
