/** Hedging stops when losses lead by this much. Wins can lead by no more. */
const MAX_LEAD = 3;
/** While it is stopped, one slow call in this many is hedged all the same. */
const TRIAL_EVERY = 25;

/**
 * Learns whether one method's hedges help. Where slowness is chance, nine hedges in ten are as quick
 * as usual. Where it comes with the request, as a cache's miss does, the hedge is as slow.
 */
export class HedgingOdds {
  #lead = 0;
  #skipped = 0;

  allowsHedge(): boolean {
    return this.#lead > -MAX_LEAD || ++this.#skipped % TRIAL_EVERY === 0;
  }

  /** A hedge wins if it is answered before it is `slow` itself. One that is stopped before is neither. */
  judge(hedge: Promise<unknown>, slow: Promise<void>): void {
    Promise.race([hedge.then(() => 1), slow.then(() => -1)]).then(
      (change) => {
        this.#lead = Math.max(-MAX_LEAD, Math.min(this.#lead + change, MAX_LEAD));
      },
      () => {},
    );
  }
}
