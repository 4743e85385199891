import { Stream, type Writable } from "node:stream";

/**
 * Runs `cancel`, which has grpc-js destroy a handler's response stream, and calls `onEnd` when the
 * handler ends that stream, which grpc-js then tells nobody. An interceptor never gets the stream,
 * so it is known by the "cancelled" event that it emits meanwhile.
 */
export function cancelAndWatch(cancel: () => void, onEnd: () => void): void {
  const { prototype } = Stream;
  const own = Object.getOwnPropertyDescriptor(prototype, "emit");
  const { emit } = prototype;
  const restore = (): void => {
    if (own) Object.defineProperty(prototype, "emit", own);
    else Reflect.deleteProperty(prototype, "emit");
  };
  function spy(this: Writable, event: string | symbol, ...rest: unknown[]): boolean {
    if (event === "cancelled") {
      restore();
      const { end } = this;
      this.end = (...args: unknown[]) => {
        onEnd();
        return Reflect.apply(end, this, args);
      };
    }
    return emit.call(this, event, ...rest);
  }
  Reflect.set(prototype, "emit", spy);
  try {
    cancel();
  } finally {
    restore();
  }
}
