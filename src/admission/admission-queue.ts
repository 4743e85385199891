import { Code, type ConnectError } from "@connectrpc/connect";
import { type Ending, stacklessError } from "../context/ending.js";
import { type Lifetime, MAX_TIMER_MS } from "../context/lifetime.js";
import { DEADLINE_RACE_MS } from "../wire/status.js";
import { RankedList } from "./ranked-list.js";
import { isFavoured, priorityIn, type SeenRequest } from "./requests.js";

/**
 * The share of its spare time that a new request may wait while others are being refused. A longer
 * queue adds no work, and uses up the time for the request's later calls and for its answer.
 */
const SHEDDING_SHARE = 1 / 4;

/** A call with no deadline that has waited this long is not passed over for its lot. */
const STARVED_MS = 1000;

/** The weight of the latest gap between starts in their average. */
const SMOOTHING = 0.1;

export interface Waiter {
  readonly lifetime: Lifetime;
  readonly request: SeenRequest;
  /** From `rankOf`, as it is now. */
  rank(): number;
  /** How long its handler usually takes; 0 if that is not known. */
  readonly needsMs: number;
  start(): void;
  refuse(error: ConnectError): void;
}

interface Place {
  readonly waiter: Waiter;
  readonly since: number;
  readonly giveUpAt: number;
  readonly onEnd: (ending: Ending) => void;
  rank: number;
  timer?: ReturnType<typeof setTimeout>;
}

/**
 * The calls that wait to start. The queue has three states, and goes back to the first when a call
 * finds room without waiting:
 *
 * - "arrival": calls start in order of arrival.
 * - "rank": some call has waited half as long as it can, so they start in order of rank.
 * - "shedding": some call has been refused. New requests now wait only briefly, and are refused at
 *   once if they would not start by then.
 */
export class AdmissionQueue {
  readonly #maxSize: number;
  readonly #onStall: () => void;
  readonly #byArrival = new Set<Place>();
  readonly #byRank = new RankedList<Place>();
  readonly #byRequest = new Map<SeenRequest, Set<Place>>();
  #state: "arrival" | "rank" | "shedding" = "arrival";
  #lastStartAt = 0;
  /** The time between starts while calls have been waiting. */
  #gapMs = 0;

  /** `onStall` is called now and then while a call with no deadline waits. */
  constructor(maxSize: number, onStall: () => void) {
    this.#maxSize = maxSize;
    this.#onStall = onStall;
  }

  get size(): number {
    return this.#byArrival.size;
  }

  /** The call with the lowest rank. */
  get best(): Waiter | undefined {
    return this.#byRank.first?.waiter;
  }

  /** For when the service has had room to spare. */
  relax(): void {
    this.#state = "arrival";
    this.#gapMs = 0;
  }

  /** Takes a call, or refuses it or one that ranks after it. */
  add(waiter: Waiter, now: number): void {
    const { lifetime, request, needsMs } = waiter;
    const rank = waiter.rank();
    const leftMs = lifetime.deadline - now;
    const spareMs = leftMs - needsMs - DEADLINE_RACE_MS;
    const brief = this.#state === "shedding" && !isFavoured(rank);
    // What other calls needed may not hold for this one, so it can wait at least half of its time.
    const mayWaitMs = brief ? spareMs * SHEDDING_SHARE : Math.max(spareMs, leftMs / 2);
    const waitMs = this.#byRank.countUpTo(rank) * this.#gapMs;
    // The calls of one request share their fate, or the work for some of them is wasted.
    const siblings = this.#byRequest.get(request);
    if (brief && !siblings && waitMs > mayWaitMs) {
      waiter.refuse(tooLate(leftMs));
    } else if (this.size >= this.#maxSize && !this.#makeRoom(rank)) {
      waiter.refuse(this.#full());
    } else {
      if (this.size === 0) this.#lastStartAt = now;
      const onEnd = ({ error }: Ending): void => this.#refuse(place, error);
      const place: Place = { waiter, rank, since: now, giveUpAt: now + mayWaitMs, onEnd };
      this.#byArrival.add(place);
      this.#byRank.add(place);
      this.#byRequest.set(request, (siblings ?? new Set<Place>()).add(place));
      this.#wake(place, mayWaitMs / 2);
      lifetime.watch(onEnd);
    }
  }

  /** Starts the call whose turn it is, or with `bestFirst` the one with the lowest rank. */
  startNext(now: number, bestFirst: boolean): void {
    const best = this.#byRank.first;
    const [oldest] = this.#byArrival;
    if (!best || !oldest) return;
    const starved =
      oldest.giveUpAt === Infinity &&
      now - oldest.since >= STARVED_MS &&
      priorityIn(oldest.rank) <= priorityIn(best.rank);
    const place = !bestFirst && (this.#state === "arrival" || starved) ? oldest : best;
    // With a full CPU, its timer may be late.
    if (now > place.giveUpAt) {
      this.#giveUp(place, now);
      return;
    }
    this.#gapMs += (now - this.#lastStartAt - this.#gapMs) * SMOOTHING;
    this.#lastStartAt = now;
    this.#remove(place);
    place.waiter.start();
    for (const sibling of this.#byRequest.get(place.waiter.request) ?? []) {
      this.#byRank.delete(sibling);
      sibling.rank = sibling.waiter.rank();
      this.#byRank.add(sibling);
    }
  }

  #wake(place: Place, afterMs: number): void {
    const endless = afterMs > MAX_TIMER_MS;
    const onTime = (): void => {
      const now = performance.now();
      if (now >= place.giveUpAt) {
        this.#giveUp(place, now);
        return;
      }
      this.#wake(place, place.giveUpAt - now);
      if (endless) this.#onStall();
      else if (this.#state === "arrival") this.#state = "rank";
    };
    place.timer = setTimeout(onTime, endless ? STARVED_MS : Math.max(0, Math.ceil(afterMs)));
  }

  #giveUp(place: Place, now: number): void {
    const { lifetime, needsMs } = place.waiter;
    // A call that was too short for any queue says nothing about the load.
    if (lifetime.deadline - place.since > needsMs) this.#state = "shedding";
    this.#refuse(place, tooLate(lifetime.deadline - now));
  }

  /** Refuses the last in rank, if a call of `rank` should have its place. */
  #makeRoom(rank: number): boolean {
    const { last } = this.#byRank;
    if (!last) return false;
    const better = (this.#state === "shedding" ? rank : Math.floor(rank) + 1) <= last.rank;
    this.#state = "shedding";
    if (better) this.#refuse(last, this.#full());
    return better;
  }

  #refuse(place: Place, error: ConnectError): void {
    if (this.#remove(place)) place.waiter.refuse(error);
  }

  #remove(place: Place): boolean {
    if (!this.#byArrival.delete(place)) return false;
    const { request, lifetime } = place.waiter;
    const siblings = this.#byRequest.get(request);
    if (siblings?.delete(place) && siblings.size === 0) this.#byRequest.delete(request);
    this.#byRank.delete(place);
    clearTimeout(place.timer);
    lifetime.unwatch(place.onEnd);
    return true;
  }

  #full(): ConnectError {
    return refusal(`the queue of ${this.#maxSize} is full`);
  }
}

function tooLate(leftMs: number): ConnectError {
  const left = Math.max(0, Math.floor(leftMs));
  return refusal(`the call cannot finish in time: the service is busy, and it has ${left} ms left`);
}

function refusal(why: string): ConnectError {
  return stacklessError(`not admitted: ${why}`, Code.ResourceExhausted);
}
