import type { ConnectError, ContextKey } from "@connectrpc/connect";
import { check } from "../support/check.js";
import type { CancelContext, Context } from "./context.js";
import { canceled } from "./ending.js";
import type { Identity } from "./identity.js";
import { Lifetime, type SharedLifetime } from "./lifetime.js";
import { ABSENT, Values } from "./values.js";

const MAX_DATE_MS = 8.64e15;

const kShared: unique symbol = Symbol.for("connectrpc-context.v1.context");

/** What another copy of the library may use of a context. */
interface SharedContext {
  readonly lifetime: SharedLifetime;
  readonly identity: Identity;
  readonly values: Pick<Values, "find" | "ids"> | undefined;
}

/** This copy's stand-ins for the lifetimes of other copies. */
const mirrors = new WeakMap<SharedLifetime, Lifetime>();

/** The one implementation of `Context`: a lifetime, an identity and perhaps some values. */
export class ContextNode implements Context {
  /** Whether it was made after its job had stopped, so that what it adds is not the job's. */
  readonly isLate: boolean;

  constructor(
    /** A root or a detached context has none. */
    readonly parent: ContextNode | undefined,
    readonly label: string,
    readonly lifetime: Lifetime,
    readonly identity: Identity,
    readonly values: Values | undefined = parent?.values,
  ) {
    lifetime.node ??= this;
    this.isLate = lifetime.job?.hasStopped === true;
  }

  get [kShared](): SharedContext {
    return this;
  }

  get deadline(): Date | undefined {
    const wall = this.lifetime.wallDeadline;
    if (wall === Infinity) return undefined;
    return new Date(Math.max(-MAX_DATE_MS, Math.min(wall, MAX_DATE_MS)));
  }

  remainingMs(): number | undefined {
    const left = this.lifetime.leftMs;
    return left === Infinity ? undefined : Math.max(0, left);
  }

  get signal(): AbortSignal {
    return this.lifetime.signal;
  }

  get done(): Promise<void> {
    return this.lifetime.done;
  }

  get err(): ConnectError | undefined {
    return this.lifetime.poll()?.error;
  }

  get cause(): unknown {
    const ending = this.lifetime.poll();
    return ending?.cause === undefined ? ending?.error : ending.cause;
  }

  throwIfDone(): void {
    const { err } = this;
    if (err) throw err;
  }

  value<T>(key: ContextKey<T>): T {
    const value = this.values ? this.values.find(key.id) : ABSENT;
    return value === ABSENT ? key.defaultValue : (value as T);
  }
}

// Where a browser lacks the symbol, compilers of `using` fall back to this registered one.
const dispose: typeof Symbol.dispose = Symbol.dispose ?? Symbol.for("Symbol.dispose");

export class CancelNode extends ContextNode implements CancelContext {
  /** Bound, so that it can be handed to an emitter or taken out by destructuring. */
  readonly cancel = (cause?: unknown): void => this.lifetime.end(canceled(cause));

  [dispose](): void {
    this.cancel();
  }
}

/** The insides of a context that a user passed as the argument `name`. */
export function nodeOf(ctx: Context, name = "ctx"): ContextNode {
  if (ctx instanceof ContextNode) return ctx;
  const foreign = (ctx as { [kShared]?: SharedContext } | undefined)?.[kShared];
  check(foreign !== undefined, name, "a Context, such as current() or background()");
  const { lifetime, identity, values } = foreign;
  const mirror = mirrors.get(lifetime) ?? Lifetime.mirror(lifetime);
  mirrors.set(lifetime, mirror);
  // The keys are needed only to tell which values are a job's.
  const ids = lifetime.root.job && values?.ids();
  const own = values && Values.store(undefined, (id) => values.find(id), ids);
  return new ContextNode(undefined, "anotherCopy", mirror, identity, own);
}

/** A child of `parent` that differs in its identity alone. */
export function withIdentity(parent: ContextNode, label: string, changes: Identity): ContextNode {
  return new ContextNode(parent, label, parent.lifetime, { ...parent.identity, ...changes });
}
