/** The backlog ebbs if fewer calls come than this share of those that end. */
const SHARE = 0.85;
/** By how many calls it must have done so. At 1.3 times capacity, chance almost never gets there. */
const MARGIN = 20;

/** Sees the end of a burst: over all methods that have a queue, calls end clearly faster than they come. */
export class Ebb {
  #lead = 0;
  #since = 0;
  #ended = 0;

  /** For a call that has to wait. `isFirst` begins a new backlog. */
  came(isFirst: boolean, now: number): void {
    this.#lead = isFirst ? 0 : Math.min(this.#lead, 2 * MARGIN) - 1;
    if (this.#lead > 0) return;
    this.#lead = this.#ended = 0;
    this.#since = now;
  }

  /** Notes the end of a call that others waited for. If the burst is over, gives the time between two ends. */
  ended(now: number): number | undefined {
    this.#ended++;
    this.#lead += SHARE;
    return this.#lead > MARGIN ? (now - this.#since) / this.#ended : undefined;
  }
}
