import { AsyncLocalStorage, AsyncResource } from "node:async_hooks";
import { setMaxListeners } from "node:events";
import type { Scope, StorageClass } from "../support/scope.js";

/** Calls `use` with AsyncLocalStorage, on a platform that has it. */
export function findAsyncLocalStorage(use: (found: StorageClass) => void): void {
  use(AsyncLocalStorage);
}

/** Captures all that is ambient now. On Node 24, going back to it costs a tenth of a `run`. */
export function captureScope(): Scope | undefined {
  const resource = new AsyncResource("connectrpc-context");
  return (fn) => resource.runInAsyncScope(fn);
}

/** Node warns of a leak at a signal's 11th listener, which a fan-out reaches in good faith. */
export function allowManyListeners(signal: AbortSignal): void {
  try {
    setMaxListeners(Infinity, signal);
  } catch {
    // Node refuses a signal that is not its own, such as jsdom's, which has no limit.
  }
}

/** The exports of a CommonJS package that the process has loaded, wherever that is installed. */
export function loadedPackage(name: string): object | undefined {
  const { cache = {} } =
    process.getBuiltinModule?.("node:module").createRequire(process.execPath) ?? {};
  const isIt = (path: string): boolean => path.replaceAll("\\", "/").endsWith(`/${name}/index.js`);
  return cache[Object.keys(cache).find(isIt) ?? ""]?.exports;
}

export { getHeapStatistics as heapStatistics } from "node:v8";
export { afterAgents } from "./after-agents.js";
export { expectStream } from "./own-streams.js";
export { isFetchTraced, keepTraceHeadersSingle } from "./undici-headers.js";
export { surviveErrors } from "./unhandled.js";
