import type { Departure, OwnStream } from "../support/own-stream.js";
import type { Scope, StorageClass } from "../support/scope.js";

interface Host {
  AsyncLocalStorage?: StorageClass;
  process?: { getBuiltinModule?(name: string): { AsyncLocalStorage?: StorageClass } | undefined };
}

/** Edge runtimes, bundled servers and Jest's jsdom load this file too, and do have the class. */
export function findAsyncLocalStorage(use: (found: StorageClass) => void): void {
  const host = globalThis as Host;
  const found =
    host.AsyncLocalStorage ??
    host.process?.getBuiltinModule?.("node:async_hooks")?.AsyncLocalStorage;
  if (found) use(found);
}

/** A browser has no scope to capture, and its `run` is cheap. */
export function captureScope(): Scope | undefined {
  return undefined;
}

/** Browsers set no limit on listeners. */
export function allowManyListeners(_signal: AbortSignal): void {}

/** An error that nobody handles ends neither a page nor a Worker. */
export function surviveErrors(_isHarmless: unknown): void {}

/** In a browser, instrumentations replace a header that a request has. */
export function keepTraceHeadersSingle(): void {}

export function isFetchTraced(): boolean {
  return false;
}

/** A browser does not show a request once it has been made. */
export function afterAgents(_edit: unknown): void {}

export function loadedPackage(_name: string): object | undefined {
  return undefined;
}

/** `fetch` fails by itself when its stream is reset, and sends a refused request again. */
export function expectStream(_departure: Departure): OwnStream | undefined {
  return undefined;
}

/** Only Node and the runtimes that imitate it tell how full the heap is. */
export function heapStatistics(): Partial<
  Record<"used_heap_size" | "external_memory" | "heap_size_limit", number>
> {
  return {};
}
