import type { Run } from "./running.js";
import { BATCH } from "./window.js";

/** The share of the calls that must miss their deadlines before that is a sign of overload. */
const MISSING = 1 / 4;

/**
 * A time in which a method has no limit and none of its calls is quick. A slower dependency looks
 * like that too, so this watches for the two signs that only a queue gives.
 */
export class SlowSpell {
  /** The first slow call's time, and how many calls had started behind it when it ended. */
  #first: { ms: number; behind: number } | undefined;
  #latest = 0;
  /** How many calls in a row have shown that growth. */
  #doubled = 0;
  #missing = 0;
  #missingSince: number | undefined;

  /** Notes whether a call was cut. Returns for how long many have been. */
  missingForMs(missed: boolean, now: number): number {
    this.#missing += (Number(missed) - this.#missing) / (4 * BATCH);
    this.#missingSince = this.#missing > MISSING ? (this.#missingSince ?? now) : undefined;
    return now - (this.#missingSince ?? now);
  }

  /**
   * Notes a call that ended by itself, when `started` calls had started. Returns whether both its
   * time and the line behind it have doubled in this spell. One that was overtaken says nothing.
   */
  hasGrown({ index }: Run, ms: number, started: number): boolean {
    if (index <= this.#latest) return false;
    this.#latest = index;
    const behind = started - index;
    this.#first ??= { behind, ms };
    const hasDoubled =
      ms >= 2 * this.#first.ms && behind >= 2 * Math.max(BATCH, this.#first.behind);
    // Where times vary, a long call or two that nothing has overtaken may be chance.
    this.#doubled = hasDoubled ? this.#doubled + 1 : 0;
    return this.#doubled >= BATCH / 4;
  }

  /** Judges growth from a line of at least `behind` calls. */
  countFrom(behind: number): void {
    if (this.#first) this.#first.behind = Math.max(this.#first.behind, behind);
  }
}
