import { interrupted } from "../../call/outcome.js";
import type { Work } from "../../call/work.js";
import { canceled } from "../../context/ending.js";
import { onCollected } from "../../support/collected.js";
import type { RpcResponse } from "./request.js";

/**
 * Cancels a stream once nobody can read it. Connect 2.1 keeps a stream open after a
 * `break`, which no interceptor sees. An upload whose answer is never asked for is left to go on.
 */
export function cancelIfDropped(call: Work, res: RpcResponse): RpcResponse {
  if (!res.stream) return res;
  const source = res.message[Symbol.asyncIterator]();
  const message: typeof source & typeof res.message = {
    ...source,
    [Symbol.asyncIterator]: () => message,
  };
  const watch = (): void => {
    message.next = source.next;
    call.onEnd(onCollected(message, cancellerOf(call)));
  };
  message.next = () => {
    watch();
    return source.next();
  };
  if (res.method.methodKind === "server_streaming") watch();
  return { ...res, message };
}

/** A function of its own, so that the result does not share a closure with the stream. */
function cancellerOf(call: Work): () => void {
  return () => call.end(interrupted(canceled()));
}
