import { isMiss, Round, type Sample } from "./round.js";
import { UsualLoad } from "./usual-load.js";

/**
 * The share of its spare time that a call should spend waiting inside its handler, as for a pool.
 * That keeps the pool busy, and leaves a request the time for several calls.
 */
const WAIT_SHARE = 1 / 3;
/** A round has this many calls, so that one slow call decides nothing. */
const MIN_CALLS = 10;
/** Fewer misses in a round may be chance. */
const MIN_MISSES = 3;
/**
 * The share of requests that must be lost before there is a limit. An overload soon loses nearly
 * all. A smaller share is often the tail of a slow dependency, which a limit would only add to.
 */
const LOST_SHARE = 1 / 2;
/**
 * If load is what makes calls slow, a limit that is cut to this share makes them this much faster.
 * Where calls have been faster under this limit, only a deep cut can show otherwise.
 */
const TELLING_CUT = 0.7;
const DEEP_CUT = 0.25;
const TELLING_GAIN = 0.85;
/** Calls that barely wait leave room for half as many again, however slow they are. */
const GROWTH = 1.5;
/** What is kept of the unloaded use in each round, so that one that is too high does not last. */
const MEMORY = 0.98;
/** How long a round waits for its last calls, and how long a limit lasts that holds nobody back. */
const PATIENCE_MS = 1000;

/**
 * Finds how many handlers should run at once, from the share of its time that a call uses. Past
 * the service's capacity that use grows with the number running, and throughput does not.
 *
 * There is no limit until calls miss their deadlines. The first is the throughput times the target
 * latency (Little's law). After that, each round scales the limit by the target over the use.
 * A fault makes calls miss too, so misses and limits are checked against the usual load.
 */
export class ConcurrencyLimit {
  #value = Infinity;
  #round = new Round(0, MIN_CALLS);
  #previous = this.#round;
  /** What calls use however few are running. It is 0 until a cut has shown it to matter. */
  #unloaded = 0;
  /** The limit before the current run of cuts, and how long calls took under it. */
  #beforeCuts: { readonly value: number; readonly meanMs: number } | undefined;
  /** The lowest mean time of a round since there has been a limit. */
  #fastestMs = Infinity;
  #reachedAt = 0;
  readonly #usual = new UsualLoad();
  /** Whether this limit has been raised to the usual load. The capacity may really have fallen. */
  #triedUsual = false;
  /** When a call first missed, since the last round in which few did. */
  #missingSince = Infinity;

  get value(): number {
    return this.#value;
  }

  /** Notes that the limit is keeping a call waiting. */
  reach(now: number): void {
    this.#reachedAt = now;
  }

  /** Lifts a limit that has kept no call waiting lately. */
  lapse(now: number): void {
    if (this.#value !== Infinity && now - this.#reachedAt > PATIENCE_MS) {
      this.#set(Infinity, 0, now);
    }
  }

  /** For a call with a deadline that is starting. Give the result to `record` when it ends. */
  enrol(): Round | undefined {
    const round = this.#round;
    return round.enrolled++ < round.size ? round : undefined;
  }

  record(enrolledIn: Round | undefined, sample: Sample, running: number, now: number): void {
    const round = this.#round;
    if (this.#value === Infinity) this.#addUnlimited(sample, now);
    // A limit is judged only by calls that started under it.
    else if (enrolledIn === round) round.add(sample, false, now);
    if (round.ended < round.size && now - round.firstEndAt < PATIENCE_MS) return;

    if (round.isTelling) this.#missingSince = Infinity;
    // Load slows every call. Misses beside calls that finish easily have some other cause.
    const strained = round.finished === 0 || round.hadCloseCall || this.#previous.hadCloseCall;
    const use = round.use(strained);
    // Whatever made calls slow has passed.
    if (use < this.#unloaded / 2) this.#unloaded = use;
    if (Number.isNaN(use)) this.#set(this.#value, running, now);
    else if (this.#value === Infinity) this.#set(this.#first(use, running, now), running, now);
    else this.#set(this.#next(use), running, now);
  }

  get #target(): number {
    return this.#unloaded + (1 - this.#unloaded) * WAIT_SHARE;
  }

  /**
   * A pause of the process or of a dependency makes the running calls miss, however few they are.
   * So a miss that load does not explain counts only if the call started after the misses began.
   */
  #addUnlimited(sample: Sample, now: number): void {
    if (sample.finished) this.#usual.add(sample, now);
    else if (isMiss(sample)) this.#missingSince = Math.min(this.#missingSince, now);
    const excused = now - sample.ms < this.#missingSince && this.#usual.period.hadRoomFor(sample);
    this.#round.add(sample, excused, now);
  }

  #first(use: number, running: number, now: number): number {
    const [round, previous] = [this.#round, this.#previous];
    // Once calls are missing, few finish, so the round before may show the throughput better.
    const throughput = Math.max(round.throughput, previous.throughput);
    const value = Math.max(1, throughput * this.#target);
    const [lost, requests] = [round.lost + previous.lost, round.requests + previous.requests];
    const missing = round.missed >= MIN_MISSES && lost >= LOST_SHARE * requests;
    if (!missing || use <= this.#target || value >= running) return Infinity;
    this.#reachedAt = now;
    this.#fastestMs = Infinity;
    this.#beforeCuts = undefined;
    this.#triedUsual = false;
    this.#usual.forgetLatest();
    return value;
  }

  #next(use: number): number {
    const [value, round, before] = [this.#value, this.#round, this.#beforeCuts];
    // A limit that held nobody back has not been put to the test.
    if (this.#reachedAt < round.startedAt) return value;
    this.#unloaded *= MEMORY;
    if (round.meanMs < this.#fastestMs) this.#fastestMs = round.meanMs;
    if (!this.#triedUsual && this.#faultHasPassed()) {
      this.#triedUsual = true;
      this.#unloaded = this.#usual.period.use;
      this.#beforeCuts = undefined;
      return this.#usual.period.running * GROWTH;
    }
    if (use <= this.#target) {
      this.#beforeCuts = undefined;
      const idle = use < (this.#unloaded + this.#target) / 2;
      return value * Math.max(idle ? GROWTH : 1, Math.min(2, this.#target / use));
    }
    const telling = round.isTelling;
    const cut = this.#fastestMs < round.meanMs * TELLING_GAIN ? DEEP_CUT : TELLING_CUT;
    if (!telling || !before || value <= before.value * cut) {
      this.#beforeCuts = telling ? { value, meanMs: round.meanMs } : undefined;
      // The calls are as slow with fewer running, so this is how long they take.
      if (telling && before && round.meanMs > before.meanMs * TELLING_GAIN) {
        this.#unloaded = use;
        this.#fastestMs = round.meanMs;
        return before.value;
      }
    }
    if (value <= 1) this.#unloaded = use;
    // With no misses it goes half the way, since one pause of the process can make a round slow.
    return Math.max(1, value * (this.#target / use) ** (round.missed > 0 ? 1 : 1 / 2));
  }

  /** Whether calls take about as long as they used to when far more were running. */
  #faultHasPassed(): boolean {
    const [{ meanMs, finished, missed }, usual] = [this.#round, this.#usual.period];
    const asUsual = meanMs > usual.meanMs * TELLING_GAIN && meanMs < usual.meanMs * 2;
    return asUsual && finished > missed && this.#value <= usual.running * TELLING_CUT;
  }

  #set(value: number, running: number, now: number): void {
    // A round is one turnover of the running calls. Under a low limit, three are enough.
    const size =
      value === Infinity
        ? Math.max(MIN_CALLS, running / 2)
        : Math.max(value, Math.min(MIN_CALLS, 3 * value));
    this.#value = value;
    this.#previous = this.#round;
    this.#round = new Round(now, size);
  }
}
