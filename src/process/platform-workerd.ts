import type { StorageClass } from "../support/scope.js";

export {
  afterAgents,
  allowManyListeners,
  captureScope,
  expectStream,
  heapStatistics,
  isFetchTraced,
  keepTraceHeadersSingle,
  loadedPackage,
  surviveErrors,
} from "./platform-browser.js";

/**
 * The module exists only under the `nodejs_compat` or `nodejs_als` flag, and a static import would
 * keep a Worker with neither from starting. This one settles before the first request.
 */
export function findAsyncLocalStorage(use: (found: StorageClass) => void): void {
  import("node:async_hooks")
    .then(({ AsyncLocalStorage }) => use(AsyncLocalStorage))
    .catch(() => {});
}
