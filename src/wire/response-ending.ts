// How a response ended, where its server gave no status. Connect tells that in words alone. A status
// from a server has the response's headers as its metadata, so it cannot pass for Connect's own.
import { Code, ConnectError } from "@connectrpc/connect";
import { httpStatusIn } from "./http-status.js";

/** A streaming response that has begun. */
export interface Streamed {
  readonly header: Headers;
  readonly trailer: Headers;
}

const IN_MESSAGE = /^protocol error: (incomplete envelope$|promised (\d+) bytes, received (\d+)$)/;
/** connect-web throws these as strings. */
const NO_LAST_FRAME = /^(protocol error: )?missing (trailer|EndStreamResponse)$/;
const NO_STATUS = /^(protocol error: )?missing (status|trailer)$/;
const RESET = /^(http\/2 stream|Stream) closed with error code /;
/** How Envoy begins a status of its own, such as "upstream request timeout". */
const OF_PROXY =
  /^((up|down)?stream|response) .*(timeout|duration reached)|^upstream connect error/;

/**
 * Whether the response stopped before its end, which is how Node shows a reset with `NO_ERROR`. A unary
 * gRPC response with no status is left out: that cannot be told from one whose trailers lack it.
 */
export function isCutShort(thrown: unknown, streamed: Streamed | undefined): boolean {
  const text = ownWords(thrown);
  const [isInMessage, , promised, received] = IN_MESSAGE.exec(text) ?? [];
  if (isInMessage) return !promised || Number(received) < Number(promised);
  if (!streamed) return false;
  const hasNoTrailers =
    isEmpty(streamed.trailer) && !/-web/.test(`${streamed.header.get("content-type")}`);
  return NO_LAST_FRAME.test(text) || (text === "protocol error: missing status" && hasNoTrailers);
}

/** Whether a peer that obeys a timeout could have ended the call in this way, without its handler. */
export function isGivenUp(thrown: unknown): boolean {
  if ([RESET, NO_STATUS].some((words) => words.test(ownWords(thrown)))) return true;
  if (!(thrown instanceof ConnectError)) return false;
  const httpStatus = httpStatusIn(thrown) ?? 0;
  const isProxys = thrown.code === Code.Unavailable && OF_PROXY.test(thrown.rawMessage);
  return isProxys || httpStatus === 408 || httpStatus >= 500;
}

function ownWords(thrown: unknown): string {
  if (typeof thrown === "string") return thrown;
  return thrown instanceof ConnectError && isEmpty(thrown.metadata) ? thrown.rawMessage : "";
}

function isEmpty(headers: Headers): boolean {
  return headers.keys().next().done === true;
}
