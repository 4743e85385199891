import type { Context } from "../context/context.js";
import { abortable } from "../context/wait.js";

/** Taken now, so that a user's fake timers do not hold up the end of a stream. */
const realSetTimeout = setTimeout;

/**
 * A request stream whose reads fail with `ctx.err` when the context ends. That frees a handler
 * that waits for a message, and keeps a cancelled upload from looking complete.
 */
export function abortableInput<T>(
  ctx: Context,
  input: AsyncIterable<T>,
  isUpload: boolean,
): AsyncIterable<T> {
  return {
    [Symbol.asyncIterator]() {
      const iterator = input[Symbol.asyncIterator]();
      return {
        next: () => abortable(ctx, isUpload ? iterator.next().then(awaitReset) : iterator.next()),
        return: iterator.return?.bind(iterator),
        throw: iterator.throw?.bind(iterator),
      };
    },
  };
}

/**
 * Node's HTTP/2 client cancels a stream by ending it cleanly and then resetting it, so the end is
 * held back until the reset can have come. Two timers, so that sockets are read between them.
 */
function awaitReset<T>(result: IteratorResult<T>): IteratorResult<T> | Promise<IteratorResult<T>> {
  if (!result.done) return result;
  return new Promise((resolve) => realSetTimeout(() => realSetTimeout(resolve, 1, result), 1));
}
