/** How long handlers may keep the event loop from reading the calls that have arrived. */
const TURN_MS = 10;

/** More starts than this do not fit in a turn anyway. */
const MAX_STARTS = 100;

/**
 * Keeps the turns of the event loop short. With a full CPU, calls would otherwise queue in the
 * socket, where no deadline counts down and none can be ranked or refused.
 */
export class Pacer {
  readonly #start: () => void;
  readonly #startable: () => number;
  /** When a handler first started or returned in this turn. */
  #turnAt: number | undefined;
  #lastTurnMs = 0;
  #behindUntil = 0;
  #scheduled = false;
  #turns = 0;

  /** `start` starts one waiting handler if it can, and `startable` says how many may be waiting. */
  constructor(start: () => void, startable: () => number) {
    this.#start = start;
    this.#startable = startable;
  }

  /** How many of the turns that were timed have ended. */
  get turns(): number {
    return this.#turns;
  }

  /** About how long a call that is read now has waited in the socket, unseen. */
  lagMs(now: number): number {
    return Math.max(this.#lastTurnMs, now - (this.#turnAt ?? now));
  }

  /** The same, where a long turn counts for as long again as it took. Such turns come in waves. */
  recentLagMs(now: number): number {
    return Math.max(this.lagMs(now), this.#behindUntil - now);
  }

  /** Whether a handler may start at once. */
  hasTime(now: number): boolean {
    return this.lagMs(now) < TURN_MS;
  }

  /** Times this turn from now, unless it is being timed. For when a handler starts or returns. */
  timeTurn(now: number): void {
    if (this.#turnAt !== undefined) return;
    this.#turnAt = now;
    afterReads(() => this.#endTurn(now));
  }

  /**
   * Starts waiting handlers after the sockets have been read. Each has a callback of its own, so
   * that the CPU it takes is seen before the next one starts.
   */
  schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    let turnAt: number | undefined;
    const step = (): void => {
      const now = performance.now();
      turnAt ??= now;
      if (now - turnAt < TURN_MS) this.#start();
    };
    for (let left = Math.min(this.#startable(), MAX_STARTS); left > 0; left--) afterReads(step);
    afterReads(() => {
      this.#scheduled = false;
      this.#endTurn(turnAt ?? performance.now());
      if (this.#startable() > 0) this.schedule();
    });
  }

  #endTurn(turnAt: number): void {
    this.#turns++;
    this.#turnAt = undefined;
    const now = performance.now();
    this.#lastTurnMs = now - turnAt;
    this.#behindUntil = Math.max(this.#behindUntil, now + Math.min(this.#lastTurnMs, 10 * TURN_MS));
    // The next turn is timed even if it has no calls, or this one's lag would outlast it.
    if (this.#lastTurnMs >= TURN_MS) this.timeTurn(now);
  }
}

function afterReads(fn: () => void): void {
  (globalThis.setImmediate ?? setTimeout)(fn);
}
