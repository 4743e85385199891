import type { DescMethod } from "@bufbuild/protobuf";
import type { Interceptor, StreamRequest, StreamResponse } from "@connectrpc/connect";
import { kAttempts } from "../call/attempts.js";
import { kCallContext, Overlay, originOf } from "../call/call-values.js";
import type { ClientCall } from "../call/client-call.js";
import { followStream } from "../call/follow.js";
import { type ClientOptions, createStarter } from "../call/start-call.js";
import { protocolOf } from "../wire/timeout.js";

export interface ClientInterceptorOptions extends ClientOptions<DescMethod> {}

/**
 * Makes each call under the ambient context, or the one from `callOptions`: the call carries its
 * time left and its IDs, and is cancelled when it ends.
 */
export function createClientInterceptor(options: ClientInterceptorOptions = {}): Interceptor {
  const start = createStarter(options);

  // Async, so that Connect gets a rejection, and stops its timer, if `start` throws.
  return (next) => async (req) => {
    const { header, method, url, contextValues: values } = req;
    const attempts = values.get(kAttempts);
    const call = start({
      info: { side: "client", protocol: protocolOf(header), method, url },
      header,
      subject: method,
      origin: attempts?.origin ?? originOf(values),
      attempts,
    });
    const { ctx } = call;
    call.follow(req.signal);

    const response = call.step(
      () =>
        next({ ...req, signal: ctx.signal, contextValues: new Overlay(values, kCallContext, ctx) }),
      (res) => {
        if (res.stream) return { ...res, message: followStream(call, res.message) };
        call.succeed();
        return res;
      },
    );
    if (!req.stream) return await response;
    ctx.lifetime.watch(() => closeInput(call, req.message).catch(() => {}));
    return await response.catch((error) => {
      if (call.reason === "completed") throw error;
      return failedStream(req, error);
    });
  };
}

/** Connect closes a cancelled call's input only when someone reads its response. */
async function closeInput(call: ClientCall, input: AsyncIterable<unknown>): Promise<void> {
  if (call.isOver() && call.reason === "completed") return;
  const iterator = input[Symbol.asyncIterator]();
  await Promise.all([iterator.throw?.(call.error), iterator.return?.()]);
}

/**
 * Connect awaits a stream's response only at the first read. Were it to reject when the context
 * ends, a stream that a handler opened and never read would be an unhandled rejection.
 */
function failedStream({ service, method }: StreamRequest, error: unknown): StreamResponse {
  const message = { [Symbol.asyncIterator]: () => ({ next: () => Promise.reject(error) }) };
  return { stream: true, service, method, header: new Headers(), trailer: new Headers(), message };
}
