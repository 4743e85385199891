import type { Storage } from "./platform-node.js";

/** Nothing in a browser follows an `await`, so a store lasts for the synchronous part of `run`. */
export function createStorage<T>(): Storage<T> {
  let active: T | undefined;
  return {
    getStore: () => active,
    run(store, fn) {
      const outer = active;
      active = store;
      try {
        return fn();
      } finally {
        active = outer;
      }
    },
  };
}

/** Browsers set no limit on listeners. */
export function allowManyListeners(_signal: AbortSignal): void {}
