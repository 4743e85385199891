import type { IncomingMessage, ServerResponse } from "node:http";
import type { ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import { onClose } from "./on-close.js";

/**
 * Calls `listener`, perhaps more than once, when a response is over: with true if all of it was
 * sent, and with false if its caller left first. The result stops the watching of the connection.
 *
 * An adapter for a serverless platform or a test makes up its request. That may have no socket, or
 * a plain object for one, and its response may emit nothing but `finish`.
 */
export function onResponseEnd(
  req: IncomingMessage & { stream?: ServerHttp2Stream },
  res: ServerResponse,
  listener: (isSent: boolean) => void,
): () => void {
  // On HTTP/2 this stands for the stream.
  const socket: Partial<Socket> | null = req.socket;
  let isFinished = false;
  // A caller can also leave while an answer that has been ended is still on its way.
  const isSent = (): boolean =>
    req.stream
      ? res.writableEnded && !req.stream.rstCode
      : (isFinished || res.writableFinished) && !socket?.errored;
  const end = (): void => listener(isSent());
  res.once("close", end);
  res.once("finish", () => {
    isFinished = !socket?.destroyed;
    // After the application's own listeners, and after the `close` of a real response.
    process.nextTick(end);
  });
  // A response that waits behind another, or answers a HEAD on HTTP/2, hears of no closing.
  return socket?.once ? onClose(socket as Socket, end) : () => {};
}
