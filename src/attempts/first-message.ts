import type { RpcResponse } from "../carriers/connect/request.js";
import { mapReads } from "../carriers/connect/streams.js";

/**
 * Waits for the first message of a stream, or for its end, and gives the response with that still to
 * be read. Connect's servers send their headers before any error, so the headers prove nothing.
 */
export async function withFirstMessage(res: RpcResponse): Promise<RpcResponse> {
  if (!res.stream) return res;
  const iterator = res.message[Symbol.asyncIterator]();
  const unread = [await iterator.next()];
  const rest = { [Symbol.asyncIterator]: () => iterator };
  return { ...res, message: mapReads(rest, async () => unread.pop() ?? iterator.next()) };
}
