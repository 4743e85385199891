import { Code, ConnectError } from "@connectrpc/connect";

/** Marks the error of a context, for every copy of the library. */
const kOfContext = Symbol.for("connectrpc-context.v1.ending");

/** "finished" is the end of a context whose call, task or message is over, and stops no one's work. */
export type EndingKind = "canceled" | "deadline" | "shutdown" | "finished";

/** Why a context ended. One ending serves the whole subtree that it reached. */
export class Ending {
  #error: ConnectError | undefined;

  constructor(
    readonly kind: EndingKind,
    readonly message: string,
    readonly cause?: unknown,
  ) {}

  get code(): Code {
    return this.kind === "deadline" ? Code.DeadlineExceeded : Code.Canceled;
  }

  get error(): ConnectError {
    this.#error ??= Object.defineProperty(
      stacklessError(this.message, this.code, this.cause),
      kOfContext,
      {},
    );
    return this.#error;
  }
}

export function canceled(cause?: unknown): Ending {
  return new Ending("canceled", "context canceled", cause);
}

export function finished(): Ending {
  return new Ending("finished", "the work that the context was made for has ended");
}

export function deadlineExceeded(cause?: unknown): Ending {
  return new Ending("deadline", "context deadline exceeded", cause);
}

/** The context's error that caused `thrown`, at any depth, unless a status was chosen on the way. */
export function contextErrorIn(thrown: unknown): ConnectError | undefined {
  const seen = new Set<unknown>();
  for (let at = thrown; typeof at === "object" && at && !seen.has(at); at = (at as Error).cause) {
    if (at instanceof ConnectError) return kOfContext in at ? at : undefined;
    seen.add(at);
  }
  return undefined;
}

/** Whether an error or an abort reason says that time ran out. */
export function isTimeout(reason: unknown): boolean {
  return hasCode(reason, Code.DeadlineExceeded) || hasName(reason, "TimeoutError");
}

export function hasCode(error: unknown, code: Code): error is ConnectError {
  return error instanceof ConnectError && error.code === code;
}

export function hasName(error: unknown, name: string): boolean {
  return (error as Partial<Error> | null | undefined)?.name === name;
}

/** The stack is most of an error's cost, and for these errors it shows only a timer or a getter. */
export function stacklessError(message: string, code: Code, cause?: unknown): ConnectError {
  const limit = Error.stackTraceLimit;
  // Unlike an assignment, Reflect.set does not throw where the built-ins are frozen.
  Reflect.set(Error, "stackTraceLimit", 0);
  const error = new ConnectError(message, code, undefined, undefined, cause);
  Reflect.set(Error, "stackTraceLimit", limit);
  return error;
}
