/** Marks a wrapper of `process.emit`, for every copy of the library. */
const kFilters = Symbol.for("connectrpc-context.v1.filtersErrors");

/** How Node tells of a rejection, and of an `error` event, that nobody has handled. */
const EVENTS: unknown[] = ["unhandledRejection", "uncaughtException", "uncaughtExceptionMonitor"];

/**
 * Has Node take an error for a handled one if `isHarmless` says so.
 *
 * No listener can do that. Node no longer exits for any error once there is one, and the
 * application's own, which often exits, would still be called. So this wraps `process.emit`, and
 * again if that has been replaced since, as signal-exit does with the one that it saw first.
 */
export function surviveErrors(isHarmless: (error: unknown) => boolean): void {
  const { emit } = process;
  if (kFilters in emit) return;
  const survived = new WeakSet<object>();
  function filter(
    this: unknown,
    ...args: [event: unknown, first: object, second: object]
  ): boolean {
    const [event, first, second] = args;
    // Node would warn of a promise that is awaited after all.
    if (event === "rejectionHandled" && survived.has(first)) return true;
    if (!EVENTS.includes(event) || !isHarmless(first)) return Reflect.apply(emit, this, args);
    if (event === "unhandledRejection") survived.add(second);
    return true;
  }
  Reflect.set(process, "emit", Object.assign(filter, { [kFilters]: true }));
}
