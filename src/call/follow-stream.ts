import { captureScope } from "#platform";
import { canceled } from "../context/ending.js";
import type { Call } from "./call.js";

/**
 * `source` as a part of `call`: each step runs in the call, and its end or failure is the call's.
 * When the context ends first, `source` is closed at once, whether or not anyone is reading.
 */
export function followStream<T>(call: Call, source: AsyncIterable<T>): AsyncIterable<T> {
  const { lifetime } = call.ctx;
  const iterator = call.enter(() => source[Symbol.asyncIterator]());
  const scope = call.enter(captureScope);
  const pull = (): Promise<IteratorResult<T>> => iterator.next();
  const accept = (result: IteratorResult<T>): IteratorResult<T> => {
    if (result.done) call.succeed();
    return result;
  };
  const close = async (): Promise<unknown> => call.enter(() => iterator.return?.());
  call.onInterrupt(() => close().catch((thrown) => call.late(thrown)));

  const finished: IteratorResult<T> = { done: true, value: undefined };
  const followed: AsyncIterableIterator<T> = {
    [Symbol.asyncIterator]: () => followed,
    next() {
      const succeeded = call.reason === "completed" && call.error === undefined;
      return succeeded ? Promise.resolve(finished) : call.step(pull, accept, scope);
    },
    async return() {
      lifetime.end(canceled());
      return finished;
    },
    async throw(error) {
      lifetime.end(canceled(error));
      throw error;
    },
  };
  return followed;
}
