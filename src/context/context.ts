/// <reference lib="esnext.disposable" preserve="true" />
import type { ConnectError, ContextKey } from "@connectrpc/connect";

/** A deadline, a cancellation signal and values, passed down a tree of work. */
export interface Context {
  /** When the context ends at the latest, by the wall clock as it read when the limit was set. */
  readonly deadline: Date | undefined;
  /** The time until the deadline, by a monotonic clock. Never negative. */
  remainingMs(): number | undefined;
  /** Aborts when the context ends. Its reason is `err`. */
  readonly signal: AbortSignal;
  /** Resolves when the context ends. Reading it keeps the process alive until the deadline. */
  readonly done: Promise<void>;
  /** Canceled or DeadlineExceeded once the context has ended, the same object each time. */
  readonly err: ConnectError | undefined;
  /** Why the context ended: the cause that was given, else `err`. */
  readonly cause: unknown;
  /** Throws `err` if the context has ended. It reads the clock, so it works in a busy loop. */
  throwIfDone(): void;
  /** The nearest value for `key`, else the key's default. */
  value<T>(key: ContextKey<T>): T;
}

/** A context that its creator must end, by `cancel` or with `using`, when the work is over. */
export interface CancelContext extends Context, Disposable {
  /** Ends this context and all below it. Only the first call counts. */
  cancel(cause?: unknown): void;
}
