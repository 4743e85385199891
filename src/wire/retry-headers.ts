import { single } from "./header-text.js";

export const PREVIOUS_ATTEMPTS = "grpc-previous-rpc-attempts";
export const RETRY_PUSHBACK = "grpc-retry-pushback-ms";
/** Says that the server which answers has not run the handler. No other server may repeat it. */
export const REFUSED = "connectrpc-context-refused";

/** The wait that a server asks for. A negative or malformed value means never: Infinity. */
export function parsePushback(header: string | null): number | undefined {
  if (header === null) return undefined;
  const text = single(header) ?? "";
  return /^\d{1,10}$/.test(text) && Number(text) < 2 ** 31 ? Number(text) : Infinity;
}
