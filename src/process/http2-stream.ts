// What is changed on the HTTP/2 stream of one of this library's calls.
import type { ClientHttp2Stream, IncomingHttpHeaders } from "node:http2";
import type { ResponseEnd } from "../support/own-stream.js";

const ignore = (): void => {};

/** Keeps Node from ending a request that it resets, after which the part that was sent looks whole. */
export function resetWithoutEnd(stream: ClientHttp2Stream): void {
  stream.on("aborted", () => {
    if (stream.rstCode) stream.end = () => stream;
  });
}

/** Before 2.3, Connect can take its listener off a connection that has yet to tell of a `GOAWAY`. */
export function guardSession({ session }: ClientHttp2Stream): void {
  if (session?.listenerCount("error", ignore) === 0) session.on("error", ignore);
}

/**
 * Tells `listener` how the response has ended, before its reader hears of that. Node shows a reader
 * a reset with `NO_ERROR` as a clean end, but has then closed the stream first.
 */
export function onResponseEnd(
  stream: ClientHttp2Stream,
  listener: (end: ResponseEnd) => void,
): void {
  const { push } = stream;
  let head: IncomingHttpHeaders | undefined;
  let length = 0;
  stream.on("response", (headers) => {
    head = headers;
  });
  stream.push = (chunk: Uint8Array | null, encoding) => {
    if (chunk) {
      length += chunk.length;
    } else {
      stream.push = push;
      listener(stream.closed ? "cut" : "whole");
      // By then the headers, which may have come in the same read, have been told of.
      if (stream.closed) process.nextTick(() => failIfUnnoticed(stream, head, length));
    }
    return push.call(stream, chunk, encoding);
  };
}

/** Connect would wait for ever for a response that has not begun, and take a bare one for whole. */
function failIfUnnoticed(
  stream: ClientHttp2Stream,
  head: IncomingHttpHeaders | undefined,
  length: number,
): void {
  const isBare =
    `${head?.[":status"]}` === "200" &&
    /^application\/(proto|json)/i.test(`${head?.["content-type"]}`);
  const isUnnoticed = !head || (isBare && length < Number(head["content-length"] ?? Infinity));
  if (!isUnnoticed || stream.rstCode || stream.errored || !stream.listenerCount("error")) return;
  const error = new Error("the response was cut short");
  stream.emit("error", Object.assign(error, { code: "ERR_STREAM_PREMATURE_CLOSE" }));
}
