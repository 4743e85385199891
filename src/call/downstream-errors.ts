import { type ConnectError, createContextKey } from "@connectrpc/connect";
import { copyCut } from "../context/cuts.js";
import { stacklessError } from "../context/ending.js";
import { shared } from "../support/shared.js";
import { httpStatusIn } from "../wire/http-status.js";
import { sendable } from "../wire/response-headers.js";
import { parsePushback, RETRY_PUSHBACK } from "../wire/retry-headers.js";

/** The errors of downstream calls by their metadata objects, each with the entries that arrived. */
const arrived = shared(
  "downstream errors",
  () => new WeakMap<object, { readonly error: ConnectError; readonly entries: Headers }>(),
);

/**
 * Records that `error` is a downstream call's, so that its metadata is not passed on. grpc-js hands
 * on an error's `metadata` and not the error, so that is what it is known by.
 */
export function markDownstream(error: ConnectError, metadata: object = error.metadata): void {
  if (!arrived.has(metadata))
    arrived.set(metadata, { error, entries: new Headers(error.metadata) });
  copyCut(error.metadata, metadata);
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

/** Records that `copy` was made from an error with `metadata`, which may be a downstream call's. */
export function markCopy(copy: ConnectError, metadata: object): void {
  const origin = arrived.get(metadata);
  if (origin) arrived.set(copy.metadata, origin);
  if (exhausted.has(metadata)) markExhausted(copy);
  copyCut(metadata, copy.metadata);
}

/** Whether `status`, which stands for what a handler threw, is that of a downstream call. */
export function isDownstream(status: ConnectError, thrown: unknown): boolean {
  const { metadata } = (thrown ?? {}) as { metadata?: unknown };
  return downstreamErrorWith(metadata) !== undefined || seemsDownstream(status);
}

/**
 * A copy of `status` for one caller; the original may be a constant that many calls throw. It has
 * the metadata that the handler set and that is safe to send, and none that a callee sent. If the
 * call that failed must not be repeated, it says so.
 */
export function copyForCaller(status: ConnectError, cause: unknown): ConnectError {
  // Half of a surrogate pair, which JSON can carry, makes Connect throw as it writes gRPC trailers.
  const message = status.rawMessage.replace(/\p{Surrogate}/gu, "\uFFFD");
  const copy = stacklessError(message, status.code, cause);
  copy.details = [...status.details];
  const theirs =
    arrived.get(status.metadata)?.entries ??
    (seemsDownstream(status) ? status.metadata : undefined);
  for (const [name, value] of sendable(status.metadata)) {
    if (theirs?.get(name) !== status.metadata.get(name)) copy.metadata.append(name, value);
  }
  const isForbidden = parsePushback(theirs?.get(RETRY_PUSHBACK) ?? null) === Infinity;
  // What the handler has said of retries itself stands.
  if ((isForbidden || exhausted.has(status.metadata)) && !copy.metadata.has(RETRY_PUSHBACK))
    copy.metadata.set(RETRY_PUSHBACK, "-1");
  return copy;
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
  const ofGrpc = [...metadata.keys()].some((name) => /^grpc-(status|message)/.test(name));
  if (!isNoStatus && !ofGrpc && !WITH_STATUS.test(metadata.get("content-type") ?? "")) return false;
  const hasNames = createContextKey.name === "createContextKey" && /^ +at /m.test(stack);
  if (hasNames) return /^ +at (findTrailerError|errorFromJson|validateResponse)/m.test(stack);
  // The mark is missing where gRPC-Web gives an HTTP error a message.
  return isNoStatus || isWireError === undefined || metadata.has("grpc-message");
}
