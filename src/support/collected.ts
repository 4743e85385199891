let registry: FinalizationRegistry<() => void> | undefined;

// Made out here, since a closure of `onCollected` would keep its first listener for good.
const call = (listener: () => void): void => listener();

/**
 * Calls `listener`, which must not lead to `target`, some time after that has been collected. Until
 * then the listener is kept, unless the result is called.
 */
export function onCollected(target: object, listener: () => void): () => void {
  // A Worker has this class only from its compatibility date of May 2025.
  if (globalThis.FinalizationRegistry) registry ??= new FinalizationRegistry(call);
  registry?.register(target, listener, listener);
  return () => void registry?.unregister(listener);
}
