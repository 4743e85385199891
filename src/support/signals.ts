/** Calls `listener` when `signal` aborts, at once if it has. The result stops the listening. */
export function onAbort(signal: AbortSignal, listener: (reason: unknown) => void): () => void {
  const notify = (): void => listener(signal.reason);
  if (signal.aborted) notify();
  else signal.addEventListener("abort", notify);
  return () => signal.removeEventListener("abort", notify);
}

/**
 * A signal that aborts with the first of `sources`, for the same reason, until `unlink`. With
 * `AbortSignal.any`, a source that lives long keeps a little of every signal made from it.
 */
export function linkSignals(...sources: AbortSignal[]): { signal: AbortSignal; unlink(): void } {
  const controller = new AbortController();
  const stops = sources.map((source) => onAbort(source, (reason) => controller.abort(reason)));
  const unlink = (): void => {
    for (const stop of stops) stop();
  };
  onAbort(controller.signal, unlink);
  return { signal: controller.signal, unlink };
}
