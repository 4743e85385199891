import { allowManyListeners } from "#platform";
import { deadlineExceeded, type Ending } from "./ending.js";
import type { Job } from "./job.js";

/** The longest delay that `setTimeout` takes, about 24.8 days. A longer one fires at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/** The fewest new children after which a parent looks for expired ones. */
const MIN_SWEEP_INTERVAL = 64;

type Watcher = (ending: Ending) => void;

/** What another copy of the library may use of a lifetime. */
export type SharedLifetime = Pick<
  Lifetime,
  "deadline" | "wallDeadline" | "root" | "job" | "isEndless" | "poll" | "watch"
>;

/** When and why a context ends. Contexts that only add values share their parent's lifetime. */
export class Lifetime {
  /** The deadline on the clock of `performance.now()`; Infinity if there is none. */
  deadline = Infinity;
  wallDeadline = Infinity;
  /** The top of the tree that this lifetime is in. A job begins a new one, as `withoutCancel` does. */
  root: Pick<Lifetime, "deadline" | "job" | "poll">;
  /** Set if this is the lifetime of a job, or counts as that. */
  job: Job | undefined;
  /** The context that began this lifetime, for `describe`. */
  node: object | undefined;

  #ending: Ending | undefined;
  #endless = false;
  #parent: Lifetime | undefined;
  // The children are a linked list, which costs a fraction of a Set to join and to leave.
  #youngest: Lifetime | undefined;
  #older: Lifetime | undefined;
  #younger: Lifetime | undefined;
  #untilSweep = MIN_SWEEP_INTERVAL;
  /** The lifetime whose deadline applies here. It alone has a timer. */
  #owner: Lifetime | undefined;
  /** The lifetime of another copy of the library that this one mirrors. */
  #source: SharedLifetime | undefined;
  /** Given a parent that has ended, it gives the lifetime to go on under, or that parent. */
  #successorOf: ((parent: Lifetime) => Lifetime) | undefined;
  readonly #deadlineCause: unknown;
  #timer: ReturnType<typeof setTimeout> | undefined;
  /** The holds on its timer, and those that were made through this lifetime. */
  #holds = 0;
  #ownHolds = 0;
  #watchers: Set<Watcher> | undefined;
  #controller: AbortController | undefined;
  #done: Promise<void> | undefined;

  /** A lifetime that never ends, and so keeps no children and no watchers. */
  static endless(): Lifetime {
    const lifetime = new Lifetime(undefined);
    lifetime.#endless = true;
    return lifetime;
  }

  /** A lifetime of this copy of the library that ends when, and as, `source` does. */
  static mirror(source: SharedLifetime): Lifetime {
    const { deadline, wallDeadline, root, job } = source;
    const mirror = Object.assign(new Lifetime(undefined), { deadline, wallDeadline, root, job });
    mirror.#endless = source.isEndless;
    mirror.#source = source;
    if (deadline !== Infinity) mirror.#owner = mirror;
    source.watch((ending) => mirror.#spread(ending));
    return mirror;
  }

  constructor(parent: Lifetime | undefined, timeoutMs = Infinity, cause?: unknown, wall?: number) {
    this.root = parent?.root ?? this;
    if (parent === undefined) return;
    const now = timeoutMs === Infinity ? 0 : performance.now();
    if (now + timeoutMs < parent.deadline) {
      this.deadline = now + timeoutMs;
      this.wallDeadline = wall ?? Date.now() + timeoutMs;
      this.#owner = this;
      this.#deadlineCause = cause;
    } else {
      this.deadline = parent.deadline;
      this.wallDeadline = parent.wallDeadline;
      this.#owner = parent.#owner;
    }
    this.#ending = parent.poll();
    if (!this.#ending) this.#join(parent);
  }

  /**
   * Lets a new lifetime move to the successor of its parent, in place of ending with it. Unless it
   * `keepsDeadline`, it ends in time only through its parent's timer.
   */
  outlast(successorOf: (parent: Lifetime) => Lifetime, keepsDeadline: boolean): void {
    this.#successorOf = successorOf;
    if (keepsDeadline) return;
    this.deadline = this.wallDeadline = Infinity;
    this.#owner = undefined;
  }

  /** The children that have not been seen to end, oldest first. */
  get children(): Lifetime[] {
    const children: Lifetime[] = [];
    for (let child = this.#youngest; child; child = child.#older) children.push(child);
    return children.reverse();
  }

  /** Ends the lifetime if its deadline has passed unseen by a timer. Returns why it has ended. */
  poll(): Ending | undefined {
    const owner = this.#owner;
    if (!this.#ending && owner && performance.now() >= this.deadline) {
      owner.#spread(owner.#source?.poll() ?? deadlineExceeded(owner.#deadlineCause));
    }
    return this.#ending;
  }

  get isEndless(): boolean {
    return this.#endless;
  }

  /** The time to the deadline: negative once it has passed, Infinity if there is none. */
  get leftMs(): number {
    return this.#owner ? this.deadline - performance.now() : Infinity;
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      const ending = this.poll();
      this.#controller = new AbortController();
      allowManyListeners(this.#controller.signal);
      if (ending) this.#controller.abort(ending.error);
      else this.#arm();
    }
    return this.#controller.signal;
  }

  get done(): Promise<void> {
    // Never shared: a promise that stays pending keeps every race that it has entered.
    if (this.#endless) return new Promise(() => {});
    this.#done ??= new Promise((resolve) => {
      this.hold(1);
      this.watch(() => {
        this.hold(-1);
        resolve();
      });
    });
    return this.#done;
  }

  /** Ends this lifetime and those below it, unless it has ended or its deadline has passed. */
  end(ending: Ending): void {
    if (!this.poll()) this.#spread(ending);
  }

  /** Calls `watcher`, which must not throw, at the end: at once if that has come. */
  watch(watcher: Watcher): void {
    const ending = this.poll();
    if (ending) {
      watcher(ending);
    } else if (!this.#endless) {
      this.#watchers ??= new Set();
      this.#watchers.add(watcher);
      this.#arm();
    }
  }

  unwatch(watcher: Watcher): void {
    this.#watchers?.delete(watcher);
  }

  /** Counts those who wait for the deadline. While any do, its timer keeps the process alive. */
  hold(change: 1 | 0 | -1): void {
    const owner = this.#owner;
    if (!owner) return;
    this.#ownHolds += change;
    owner.#holds += change;
    // A browser's timer is a number.
    owner.#timer?.[owner.#holds > 0 ? "ref" : "unref"]?.();
  }

  #arm(): void {
    const owner = this.#owner;
    if (!owner || owner.#timer !== undefined) return;
    const delay = Math.min(Math.max(Math.ceil(owner.leftMs), 0), MAX_TIMER_MS);
    owner.#timer = setTimeout(() => {
      owner.#timer = undefined;
      // A timer may fire a millisecond early, and a far deadline takes several.
      if (!owner.poll()) owner.#arm();
    }, delay);
    owner.hold(0);
  }

  /**
   * Drops the expired children that have no timer, because nothing waits for their end. The next
   * sweep comes after as many new children as are left, so each child pays for a fixed share.
   */
  #sweep(): void {
    const { children } = this;
    const now = performance.now();
    const expired = children.filter((child) => child.#expiredBy(now) && child.#timer === undefined);
    this.#untilSweep = Math.max(MIN_SWEEP_INTERVAL, children.length - expired.length);
    for (const child of expired) child.poll();
  }

  #expiredBy(now: number): boolean {
    return this.#owner === this && this.deadline <= now;
  }

  /** Marks the whole subtree before it tells anyone, so that no listener sees it half ended. */
  #spread(ending: Ending): void {
    if (this.#ending) return;
    this.#setEnding(ending);
    const ended: Lifetime[] = [this];
    let now: number | undefined;
    for (const lifetime of ended) {
      if (!lifetime.#youngest) continue;
      now ??= performance.now();
      for (const child of lifetime.children) {
        const parent = child.#successorOf?.(lifetime) ?? lifetime;
        const passed = parent.poll();
        if (passed) {
          const isOwn = child.#expiredBy(now) && child.deadline < lifetime.deadline;
          child.#setEnding(isOwn ? deadlineExceeded(child.#deadlineCause) : passed);
          ended.push(child);
        } else {
          child.#moveTo(parent);
        }
      }
    }
    for (const lifetime of ended) lifetime.#notify();
  }

  /** Most calls end before their request does, so one gets a timer of its own only now. */
  #moveTo(parent: Lifetime): void {
    this.#leave();
    this.#join(parent);
    parent.#arm();
    const former = this.#owner;
    if (!former || former === this) return;
    const below: Lifetime[] = [this];
    for (const one of below) {
      if (one.#owner !== former) continue;
      one.#owner = this;
      this.#holds += one.#ownHolds;
      former.#holds -= one.#ownHolds;
      below.push(...one.children);
    }
    former.hold(0);
    this.#arm();
  }

  #setEnding(ending: Ending): void {
    this.#ending = ending;
    this.#leave();
  }

  #join(parent: Lifetime): void {
    if (parent.#endless) return;
    this.#parent = parent;
    this.#older = parent.#youngest;
    if (this.#older) this.#older.#younger = this;
    parent.#youngest = this;
    if (--parent.#untilSweep === 0) parent.#sweep();
  }

  #leave(): void {
    if (this.#older) this.#older.#younger = this.#younger;
    if (this.#younger) this.#younger.#older = this.#older;
    else if (this.#parent) this.#parent.#youngest = this.#older;
    this.#parent = this.#older = this.#younger = undefined;
  }

  #notify(): void {
    const watchers = this.#watchers;
    if (this.#timer !== undefined) clearTimeout(this.#timer);
    this.#timer = this.#watchers = undefined;
    this.#controller?.abort(this.#ending?.error);
    if (watchers) for (const watcher of watchers) watcher(this.#ending as Ending);
  }
}
