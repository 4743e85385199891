import { BATCH } from "./window.js";

/** How long a method's calls take when they do not wait: the lowest median of a batch of them. */
export class UsualTime {
  /** Infinity until a call has been answered. */
  ms = Infinity;
  /** Whether `ms` is still the time of the first answer, which is often one of the quickest. */
  #isFirst = true;
  #batch: number[] = [];
  #batches = 0;
  #batchEndsAt = 0;

  /** Returns whether a batch has ended. One lasts for at least the usual time. */
  add(ms: number, mayRise: boolean, now: number): boolean {
    if (this.ms === Infinity) this.ms = ms;
    if (this.#batch.length < BATCH) this.#batch.push(ms);
    if (this.#batch.length < BATCH || now < this.#batchEndsAt) return false;
    const times = this.#batch.splice(0);
    // A later batch in which a call is as quick as the first has not stood in a queue.
    const replaces =
      mayRise && this.#isFirst && this.#batches++ > 0 && Math.min(...times) <= this.ms;
    if (replaces || median(times) < this.ms) this.set(median(times));
    this.#batchEndsAt = now + this.ms;
    return true;
  }

  set(ms: number): void {
    this.ms = ms;
    this.#isFirst = false;
  }
}

export function median(times: number[]): number {
  return Float64Array.from(times).sort()[times.length >> 1] ?? Infinity;
}
