/** How engines word the error of a `yield*` that is thrown into, if its iterator has no `throw`. */
const NO_THROW_METHOD = /'throw' method/;

/**
 * Stops a generator as Connect does: it gets `error` at its `yield`, so that its `catch` runs, and
 * is closed if it yields again. Rejects only if it fails with an error of its own.
 */
export async function closeIterator(
  iterator: AsyncIterator<unknown>,
  error: unknown,
): Promise<void> {
  // Both are asked at once, since an iterator that is no generator may answer only the second.
  const asks = [async () => iterator.throw?.(error), async () => iterator.return?.()];
  for (const result of await Promise.allSettled(asks.map((ask) => ask()))) {
    if (result.status === "fulfilled" || result.reason === error) continue;
    if (!NO_THROW_METHOD.test(result.reason?.message)) throw result.reason;
  }
}
