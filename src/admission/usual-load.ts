import type { Sample } from "./round.js";

/** A period is this many times what a call has. An overload causes misses within one. */
const PERIOD_BUDGETS = 4;
/** A miss is put down to load if the calls beside it would have taken this share of its time. */
const EXPLAINED_USE = 0.85;

/** Averages over calls that finished in time. "Use" is the share of its time a call took. */
class Period {
  meanMs = 0;
  use = 0;
  running = 0;
  #weight = 0;
  #startedAt = Infinity;

  add({ ms, budgetMs, running }: Sample, now: number): void {
    this.#startedAt = Math.min(this.#startedAt, now);
    // The crowded calls of a burst weigh less, or they would pass for usual.
    this.#weight += 1 / running;
    const share = 1 / running / this.#weight;
    this.meanMs += (ms - this.meanMs) * share;
    this.use += (ms / budgetMs - this.use) * share;
    this.running += (running - this.running) * share;
  }

  isOver(now: number): boolean {
    return now - this.#startedAt > (PERIOD_BUDGETS * this.meanMs) / this.use;
  }

  /** Whether the call had time to spare even if it had to wait for all that were running. */
  hadRoomFor({ budgetMs, running }: Sample): boolean {
    return this.meanMs * running < this.running * budgetMs * EXPLAINED_USE;
  }
}

/** Remembers how calls went with no limit, before any present trouble began. */
export class UsualLoad {
  #settled = new Period();
  #last = this.#settled;
  #current = new Period();

  /** The last whole period but one. All of it is 0 until there is one. */
  get period(): Period {
    return this.#settled;
  }

  add(sample: Sample, now: number): void {
    if (this.#current.isOver(now)) {
      [this.#settled, this.#last, this.#current] = [this.#last, this.#current, new Period()];
    }
    this.#current.add(sample, now);
  }

  /** For when the latest calls turn out to have led up to a limit. */
  forgetLatest(): void {
    this.#last = this.#settled;
    this.#current = new Period();
  }
}
