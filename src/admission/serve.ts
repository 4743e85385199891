import {
  changed,
  kCall,
  kSteps,
  type Next,
  type RpcRequest,
  type RpcResponse,
} from "../carriers/connect/request.js";
import type { Context } from "../context/context.js";
import { canceled } from "../context/ending.js";
import { afterFunc } from "../context/wait.js";
import { closeIterator } from "../support/close-iterator.js";
import { Steps } from "../support/steps.js";
import type { Slot } from "./admission.js";

/**
 * Runs the handler, and gives its slot back when it has really stopped. A later `continueWith`
 * fails as soon as its context ends, so the steps that it leaves running are counted too.
 */
export async function serve(
  next: Next,
  req: RpcRequest,
  ctx: Context,
  slot: Slot,
): Promise<RpcResponse> {
  const call = req[kCall];
  if (call) call.notes.refused = false;
  const steps = new Steps(req[kSteps] ?? call?.steps);
  let released = false;
  const finish = (result: "answered" | "failed" = "failed"): void =>
    steps.onIdle(() => {
      released = true;
      slot.release(result);
    });
  let res: RpcResponse | undefined;
  try {
    ctx.throwIfDone();
    res = await next(changed(req, { [kSteps]: steps }));
  } finally {
    if (!res?.stream) finish(res && "answered");
  }
  if (!res.stream) return res;
  const iterator = counted(res.message, steps, (result) => {
    if (result && !result.done) slot.settle("answered");
    else finish(result && "answered");
  });
  // An earlier interceptor may have dropped the stream, so that the call's end does not close it.
  const close = (): void => {
    if (!released)
      closeIterator(iterator, ctx.err ?? canceled().error)
        .catch(() => {})
        .then(() => finish());
  };
  if (call) call.onEnd(() => queueMicrotask(() => call.steps.onIdle(close)));
  else afterFunc(ctx, close);
  return { ...res, message: { [Symbol.asyncIterator]: () => iterator } };
}

/** `source`, with all that is asked of it counted in `steps`, and each result told: none for a failure. */
function counted<T>(
  source: AsyncIterable<T>,
  steps: Steps,
  onResult: (result: IteratorResult<T> | undefined) => void,
): AsyncIterator<T> {
  const iterator = source[Symbol.asyncIterator]();
  const { return: close, throw: fail } = iterator;
  async function step(ask: () => Promise<IteratorResult<T>>): Promise<IteratorResult<T>> {
    let result: IteratorResult<T> | undefined;
    steps.begin();
    try {
      result = await ask();
      return result;
    } finally {
      steps.end();
      onResult(result);
    }
  }
  return {
    next: () => step(() => iterator.next()),
    return: close && ((value) => step(() => close.call(iterator, value))),
    throw: fail && ((error) => step(() => fail.call(iterator, error))),
  };
}
