let registry: FinalizationRegistry<() => void> | undefined;

/** Calls `listener`, which must not lead to `target`, some time after that has been collected. */
export function onCollected(target: object, listener: () => void): void {
  // A Worker has this class only from its compatibility date of May 2025.
  if (globalThis.FinalizationRegistry) registry ??= new FinalizationRegistry((fn) => fn());
  registry?.register(target, listener);
}
