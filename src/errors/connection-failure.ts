// Connect does not say whether an error came from the server or from the connection, so this file
// works it out. A status from a server has Connect's mark or the response's headers as its metadata,
// and never has a cause, so nothing that a server sends can pass for one of these.
import { Code, ConnectError } from "@connectrpc/connect";
import { stacklessError } from "../context/ending.js";

/** The codes of Node's errors for a stream that never left this process. */
const UNSENT = /^ERR_HTTP2_(GOAWAY_SESSION|STREAM_CANCEL)$/;

/** The codes of Node's and Bun's errors for a connection that failed, by the layer that did. */
const BROKEN = [
  /^(E(CONN(RESET|ABORTED|REFUSED)|PIPE|CANCELED|TIMEDOUT|(HOST|NET)(UNREACH|DOWN)|NOTFOUND|AI_AGAIN))$/,
  /^(ERR_(SOCKET_CLOSED|STREAM_(DESTROYED|PREMATURE_CLOSE))|Connection(Refused|Closed))$/,
  // TLS, with the names that OpenSSL gives to a certificate's faults.
  /^(EPROTO$|ERR_SSL_|ERR_TLS_CERT_|CERT_|UNABLE_TO_(GET_ISSUER|VERIFY)_)|SELF_SIGNED_CERT/,
  /^(HPE_|Malformed_HTTP_Response$|ERR_HTTP2_(ERROR|INVALID_STREAM|INVALID_SESSION|SESSION_ERROR)$)/,
];

/** Node closes the streams of a dead connection with one of these codes, and raises no error. */
const RESET = /^http\/2 stream closed with error code (CANCEL|NO_ERROR) /;

/** `fetch` gives every network failure as a TypeError, which each runtime words in its own way. */
const FETCH_FAILED =
  /^(fetch failed|terminated|Failed to fetch|Load failed|Network ?(error|request failed|connection lost)|Error in (body|input) stream|error (sending request|reading a body))/i;

/** workerd gives a plain Error. It hides why a name, a certificate or a response was refused. */
const WORKERD_FAILED = /^(Network connection lost|internal error; reference = )/;

/** The codes that Connect gives an error of Node's. Any other is somebody's choice. */
const OF_TRANSPORT = [Code.Internal, Code.Aborted, Code.Unavailable, Code.Unknown];

/** Whether the server provably never began the call, so that sending it again is safe. */
export function wasRefused(thrown: unknown): boolean {
  const cause = nodeErrorIn(thrown);
  if (!cause) return false;
  // A stream above a GOAWAY's last ID is closed with this code too. The message is Node's own.
  const refused =
    cause.code === "ERR_HTTP2_STREAM_ERROR" && cause.message.endsWith("NGHTTP2_REFUSED_STREAM");
  return refused || UNSENT.test(cause.code);
}

/** The Unavailable error that stands for `thrown`, if that tells of a broken connection. */
export function brokenConnection(thrown: unknown): ConnectError | undefined {
  if (!(thrown instanceof ConnectError)) {
    return isOfConnection(thrown) ? connectionFailed(thrown.message, thrown) : undefined;
  }
  // Connect gives this code to nothing but a connection, and to more of them with each release.
  if (thrown.code === Code.Unavailable) return isFromServer(thrown) ? undefined : thrown;
  const isBroken =
    RESET.test(ownWords(thrown)) || wasRefused(thrown) || isOfConnection(nodeErrorIn(thrown));
  return isBroken ? connectionFailed(thrown.rawMessage, thrown) : undefined;
}

export function connectionFailed(text: string, cause: unknown): ConnectError {
  return stacklessError(`the connection failed: ${text}`, Code.Unavailable, cause);
}

/** The message of an error that Connect made itself. For a server's status, or anything else, "". */
export function ownWords(thrown: unknown): string {
  // The transports of connect-web throw bare strings.
  if (typeof thrown === "string") return thrown;
  return thrown instanceof ConnectError && !isFromServer(thrown) ? thrown.rawMessage : "";
}

/** Connect 2.1 has no mark, and over WebSocket a response may have no headers. */
function isFromServer(error: ConnectError & { isWireError?: boolean }): boolean {
  return error.isWireError === true || !error.metadata.keys().next().done;
}

interface NodeError extends Error {
  readonly code: string;
  readonly syscall?: string;
}

/** Whether `error` is that of a runtime for a connection that failed. */
export function isOfConnection(error: unknown): error is Error {
  const { name, message = "", code = "", syscall } = (error ?? {}) as Partial<NodeError>;
  return (
    syscall === "connect" ||
    BROKEN.some((codes) => codes.test(code)) ||
    (name === "TypeError" ? FETCH_FAILED : WORKERD_FAILED).test(message)
  );
}

/** The error of Node's that Connect wrapped, message and all, to make `thrown`. */
function nodeErrorIn(thrown: unknown): NodeError | undefined {
  if (!(thrown instanceof ConnectError) || !OF_TRANSPORT.includes(thrown.code)) return undefined;
  const cause = thrown.cause as Partial<NodeError> | null | undefined;
  const wrapped = typeof cause?.code === "string" && cause.message === thrown.rawMessage;
  return wrapped ? (cause as NodeError) : undefined;
}
