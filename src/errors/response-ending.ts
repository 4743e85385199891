// How a response ended, where its server gave no status. Connect tells that in words alone, and
// `ownWords` keeps a server's status from passing for them.
import { Code, ConnectError } from "@connectrpc/connect";
import { ownWords } from "./connection-failure.js";

const TOO_EARLY =
  /^(protocol error: )?(incomplete envelope|missing (status|trailer|EndStreamResponse)|promised (?<promised>\d+) bytes, received (?<received>\d+))$/;
const RESET = /^(http\/2 stream|Stream) closed with error code /;
/** How Envoy begins a status of its own, such as "upstream request timeout". */
const OF_PROXY =
  /^((up|down)?stream|response) .*(timeout|duration reached)|^upstream connect error/;

/**
 * Whether the response was cut short. A malformed one that ends cleanly has the same words, so it
 * takes a reset to tell. Only InvalidArgument, with which Connect 2.1 blames the caller, needs none.
 */
export function isCutShort(thrown: unknown, wasReset: boolean): boolean {
  return (
    endsTooEarly(thrown) && (wasReset || (thrown as ConnectError).code === Code.InvalidArgument)
  );
}

/** Whether a peer that obeys a timeout could have ended the call in this way, without its handler. */
export function isGivenUp(thrown: unknown): boolean {
  if (endsTooEarly(thrown) || RESET.test(ownWords(thrown))) return true;
  if (!(thrown instanceof ConnectError)) return false;
  const httpStatus = httpStatusIn(thrown) ?? 0;
  const isProxys = thrown.code === Code.Unavailable && OF_PROXY.test(thrown.rawMessage);
  return isProxys || httpStatus === 408 || httpStatus >= 500;
}

function endsTooEarly(thrown: unknown): boolean {
  const match = TOO_EARLY.exec(ownWords(thrown));
  const { promised = Infinity, received = 0 } = match?.groups ?? {};
  return match !== null && Number(received) < Number(promised);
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
