import type { Run } from "./running.js";

/** The fewest calls that show anything, unless they are very slow to come. */
export const BATCH = 16;

/** The calls that have ended since the last quick one, or since the limit changed. */
export class Window {
  // These seven are of the calls that also started in the window.
  missed = 0;
  answered = 0;
  /** The times of the first that were answered. */
  readonly times: number[] = [];
  quickestMs = Infinity;
  /** The fewest that were running when one of them started. */
  fewest = Infinity;
  firstEndedAt = Infinity;
  /** The longest that one of them may have waited for the CPU. */
  lagMs = 0;

  /**
   * It begins at the time `from`, with the call that has the index `first`. `ended` counts each call
   * that ends by itself, whenever it started.
   */
  constructor(
    readonly from: number,
    readonly first: number,
    public ended = 0,
  ) {}

  add({ running, lagMs }: Run, ms: number, missed: boolean, now: number): void {
    if (missed) this.missed++;
    else if (this.answered++ < 2 * BATCH) this.times.push(ms);
    this.quickestMs = Math.min(this.quickestMs, ms);
    this.lagMs = Math.max(this.lagMs, lagMs);
    this.fewest = Math.min(this.fewest, running);
    this.firstEndedAt = Math.min(this.firstEndedAt, now);
  }

  /** The calls that end in a millisecond. */
  throughput(now: number): number {
    return this.ended / (now - this.from);
  }
}
