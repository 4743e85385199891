import { BATCH } from "./window.js";

/** The backlog is judged over periods of this many times as long as a call takes. */
export const PERIOD = 4;
/** It grows if this many times as many calls come as start. Less may be chance. */
const GROWTH = 1.1;
/** The share of the calls that may wait in vain only because they had too little time. */
const CHANCE_MISSES = 1 / 20;

/** How the calls that have to wait at one method come and go. */
export class Backlog {
  /** Whether calls with no deadline are few, and so can all be served. They cannot give up. */
  servesEndless = true;
  /** How far the recent periods have been above `GROWTH`. One alone has too few calls to tell. */
  #excess = 0;
  #startsPerMs = Infinity;
  /** By how many calls half of the recent starts exceed the recent calls with no deadline. */
  #spare = BATCH;
  #period = { from: 0, came: 0, started: 0, endless: 0, vain: 0 };

  get growing(): boolean {
    return this.#excess > 0;
  }

  /** About how long it takes to start `count` calls. 0 until that is known. */
  msFor(count: number): number {
    return count / this.#startsPerMs;
  }

  /** For a call that cannot start at once. `isFirst` begins a new backlog. */
  came(endless: boolean, isFirst: boolean, callMs: number, now: number): void {
    const last = this.#period;
    if (isFirst || (now - last.from > PERIOD * callMs && last.came >= BATCH)) {
      if (!isFirst) this.#spare = 0.8 * this.#spare + last.started / 2 - last.endless;
      this.servesEndless = this.#spare >= 0;
      this.#startsPerMs = isFirst ? Infinity : last.started / (now - last.from);
      const excess = (last.came - GROWTH * last.started) / Math.max(last.came, last.started);
      this.#excess = isFirst ? 0 : 0.7 * this.#excess + excess;
      this.#period = { from: now, came: 0, started: 0, endless: 0, vain: 0 };
    }
    this.#period.came++;
    this.#period.endless += Number(endless);
  }

  restart(now: number): void {
    this.#excess = 0;
    this.#period = { from: now, came: 0, started: 0, endless: 0, vain: 0 };
  }

  started(): void {
    this.#period.started++;
  }

  /** For a call that waited and never started. Returns whether there are too many for chance. */
  waitedInVain(): boolean {
    return ++this.#period.vain > 1 + CHANCE_MISSES * this.#period.came;
  }
}
