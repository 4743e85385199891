import { AsyncLocalStorage } from "node:async_hooks";
import { setMaxListeners } from "node:events";

/** The part of AsyncLocalStorage that every platform provides. */
export interface Storage<T> {
  getStore(): T | undefined;
  run<R>(store: T, fn: () => R): R;
}

export function createStorage<T>(): Storage<T> {
  return new AsyncLocalStorage<T>();
}

/** Node warns of a leak at a signal's 11th listener, which a fan-out reaches in good faith. */
export function allowManyListeners(signal: AbortSignal): void {
  setMaxListeners(Infinity, signal);
}
