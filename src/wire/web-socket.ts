// Over WebSocket, Connect has the timeout in the URL, and refuses it as a header. The rest of the
// library knows only the header, so these two translate on the way in and on the way out.
import { CONNECT_TIMEOUT } from "./timeout.js";

interface Addressed {
  readonly url: string;
  readonly header: Headers;
}

function isWebSocket(url: string): boolean {
  return url.startsWith("ws:") || url.startsWith("wss:");
}

/** The headers of a request, with its timeout among them. */
export function headerWithTimeout({ url, header }: Addressed): Headers {
  const timeout = isWebSocket(url) ? new URL(url).searchParams.get(CONNECT_TIMEOUT) : null;
  return timeout === null ? header : new Headers([...header, [CONNECT_TIMEOUT, timeout]]);
}

/** What to send to `url`. Over WebSocket, the timeout is moved there out of `header`. */
export function placeTimeout(url: string, header: Headers): Addressed {
  if (!isWebSocket(url)) return { url, header };
  const timeout = header.get(CONNECT_TIMEOUT);
  if (timeout === null) return { url, header };
  const timed = new URL(url);
  timed.searchParams.set(CONNECT_TIMEOUT, timeout);
  header.delete(CONNECT_TIMEOUT);
  return { url: timed.href, header };
}
