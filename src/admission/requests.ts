import type { ContextNode } from "../context/context-node.js";
import { getPriority, PRIORITIES } from "../ids/priority.js";

/** The calls that any request may make as a request that is under way. */
const FREE_CALLS = 8;
/** Those that it may make within its first call's deadline, which shows them to be one request. */
const MAX_CALLS = 64;
/** How much later than that deadline a call's own may seem, for its longer way here. */
const TRANSIT_MS = 50;

/** A request is forgotten after one to two generations without a call. */
const GENERATION_MS = 10_000;
const GENERATION_SIZE = 32_768;

const STAGES = 4;

/** The calls here that share a trace ID. */
export interface SeenRequest {
  /** From 0 to 1, and the same on every replica and service. */
  readonly tieBreak: number;
  readonly deadline: number;
  calls: number;
  running: number;
  served: boolean;
}

/** Remembers recent requests, within a fixed size. */
export class Requests {
  #recent = new Map<number, SeenRequest>();
  #older = new Map<number, SeenRequest>();
  #renewAt = 0;

  /** Counts a call, and gives its request. An ID that is used beyond its share counts as new. */
  add({ identity, lifetime }: ContextNode, now: number): SeenRequest {
    if (now >= this.#renewAt || this.#recent.size >= GENERATION_SIZE) {
      this.#older = this.#recent;
      this.#recent = new Map();
      this.#renewAt = now + GENERATION_MS;
    }
    const { deadline } = lifetime;
    if (!identity.trace) return newRequest(Math.random(), deadline);
    const id = hash(identity.trace.traceId);
    const seen = this.#recent.get(id) ?? this.#older.get(id) ?? newRequest(id / 2 ** 30, deadline);
    this.#recent.set(id, seen);
    const together = deadline <= seen.deadline + TRANSIT_MS && deadline !== Infinity;
    const isRepeat = ++seen.calls > (together ? MAX_CALLS : FREE_CALLS);
    return isRepeat ? newRequest(Math.random(), deadline) : seen;
  }
}

/**
 * The lowest rank is served first. The whole part is the priority, and within that how far along
 * the request is: it has a call running here, it has been served here, or it is new. Dropping one
 * that is far along wastes the most work. With `asServed`, a new one counts as served. The fraction breaks ties.
 */
export function rankOf(ctx: ContextNode, request: SeenRequest, asServed: boolean): number {
  const stage = request.running > 0 ? 0 : request.served || asServed ? 1 : 2;
  return STAGES * PRIORITIES.indexOf(getPriority(ctx)) + stage + request.tieBreak;
}

/** Whether the rank is that of a critical call, or of a request that is under way here. */
export function isFavoured(rank: number): boolean {
  return priorityIn(rank) === 0 || isUnderWay(rank);
}

export function isUnderWay(rank: number): boolean {
  return rank % STAGES < 2;
}

export function priorityIn(rank: number): number {
  return Math.floor(rank / STAGES);
}

function newRequest(tieBreak: number, deadline: number): SeenRequest {
  return { tieBreak, deadline, calls: 0, running: 0, served: false };
}

/** 30 bits of FNV-1a, mixed once more so that IDs in sequence spread evenly. */
function hash(text: string): number {
  let bits = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) bits = Math.imul(bits ^ text.charCodeAt(i), 0x01000193);
  return Math.imul(bits ^ (bits >>> 15), 0x9e3779b1) >>> 2;
}

/** The rank of a call that goes before the new requests of its priority, in the order of this move. */
export function toFront(rank: number): number {
  return STAGES * priorityIn(rank) + 1;
}

/** The same, for one that goes behind them. */
export function toBack(rank: number): number {
  return STAGES * priorityIn(rank) + 3;
}
