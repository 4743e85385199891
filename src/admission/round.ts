/** How one call went. */
export interface Sample {
  /** How long it ran. */
  readonly ms: number;
  /** The time that it had when it arrived. */
  readonly budgetMs: number;
  /** How many were running when it had started, itself included. */
  readonly running: number;
  /** Whether its handler returned in time. */
  readonly finished: boolean;
  /** Whether it was the first call of its request. */
  readonly first: boolean;
  readonly critical: boolean;
}

/** A caller that leaves in the first half of its time says nothing about the load. */
export function isMiss({ finished, ms, budgetMs }: Sample): boolean {
  return !finished && ms > budgetMs / 2;
}

/** A critical call is worth a limit even where few others miss. */
const CRITICAL_WEIGHT = 10;
/** A call that uses less than this share of its time, as a cache hit does, waited for nothing. */
const TRIVIAL_USE = 1 / 8;

/** The calls by which one value of the limit is judged. "Use" is the share of its time a call took. */
export class Round {
  readonly startedAt: number;
  readonly size: number;
  enrolled = 0;
  ended = 0;
  finished = 0;
  missed = 0;
  /** The requests that had real work to do here, and those that a miss has lost. */
  requests = 0;
  lost = 0;
  /** Whether a call finished with less than half of its time left. */
  hadCloseCall = false;
  firstEndAt = Infinity;
  #lastFinishAt = 0;
  #finishedMs = 0;
  #finishedBudgetMs = 0;
  #finishedUse = 0;
  #missedUse = 0;

  constructor(startedAt: number, size: number) {
    this.startedAt = startedAt;
    this.size = size;
  }

  /** A miss that is `excused` loses no request. */
  add(sample: Sample, excused: boolean, now: number): void {
    const { ms, budgetMs, finished, first, critical } = sample;
    const use = Math.min(1, ms / budgetMs);
    this.ended++;
    this.firstEndAt = Math.min(this.firstEndAt, now);
    if (first && use > TRIVIAL_USE) this.requests++;
    if (finished) {
      this.finished++;
      this.hadCloseCall ||= use > 1 / 2;
      this.#lastFinishAt = now;
      this.#finishedMs += ms;
      this.#finishedBudgetMs += budgetMs;
      this.#finishedUse += use;
    } else if (isMiss(sample)) {
      this.missed++;
      if (!excused) this.lost += critical ? CRITICAL_WEIGHT : 1;
      this.#missedUse += use;
    }
  }

  /** The mean time of the calls that finished. */
  get meanMs(): number {
    return this.#finishedMs / this.finished;
  }

  /** Whether few calls missed. Those that are cut off hide how slow they really are. */
  get isTelling(): boolean {
    return this.missed < this.finished / 3;
  }

  /** How many calls finish in the time that one call has. */
  get throughput(): number {
    if (this.finished === 0) return 0;
    return this.#finishedBudgetMs / Math.max(this.#lastFinishAt - this.firstEndAt, this.meanMs, 1);
  }

  /** The mean use; NaN if no call counts. */
  use(withMisses: boolean): number {
    if (!withMisses) return this.#finishedUse / this.finished;
    return (this.#finishedUse + this.#missedUse) / (this.finished + this.missed);
  }
}
