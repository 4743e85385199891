import { MAX_TIMER_MS } from "../context/lifetime.js";
import { MAX_LENGTH, members } from "./header-text.js";

export const GRPC_TIMEOUT = "grpc-timeout";
export const CONNECT_TIMEOUT = "connect-timeout-ms";

/** "grpc" covers gRPC-Web. "http" is any carrier that is no RPC, and uses both headers. */
export type Protocol = "grpc" | "connect" | "http";

const HEADERS: Record<Protocol, readonly string[]> = {
  grpc: [GRPC_TIMEOUT],
  connect: [CONNECT_TIMEOUT],
  http: [GRPC_TIMEOUT, CONNECT_TIMEOUT],
};

/**
 * Both ends of a call time its deadline, and the first to fire resets the stream. The other
 * takes a reset this close to its own deadline for the deadline.
 */
export const DEADLINE_RACE_MS = 10;

const UNIT_MS: Record<string, number> = {
  H: 3_600_000,
  M: 60_000,
  S: 1000,
  m: 1,
  u: 1e-3,
  n: 1e-6,
};
const MAX_GRPC_VALUE = 99_999_999;

export function protocolOf(header: Headers): Protocol {
  return /^application\/grpc/i.test(header.get("content-type") ?? "") ? "grpc" : "connect";
}

/** The shortest timeout that a peer sent: Infinity if none, NaN if one is malformed. */
export function readTimeout(header: Headers, protocol: Protocol): number {
  return shortest(header, protocol, parseTimeout);
}

/**
 * Like `readTimeout`, for an outgoing call. Connect writes the `timeoutMs` option as it is,
 * so that the header may hold a fraction or too many digits.
 */
export function readOwnTimeout(header: Headers, protocol: Protocol): number {
  return shortest(header, protocol, (name, text) => {
    return parseTimeout(name, text) || Number(text.replace(/^(.+)[HMSmun]$/, "$1"));
  });
}

/** Writes `ms` in place of any timeout that the headers have. Infinity writes nothing. */
export function writeTimeout(header: Headers, protocol: Protocol, ms: number): void {
  // A malformed timeout stays as it is, for whoever refuses it to name.
  if (Number.isNaN(ms)) return;
  for (const name of HEADERS[protocol]) {
    if (ms === Infinity) header.delete(name);
    else header.set(name, formatTimeout(name, ms));
  }
}

/** The value of the header `name` in milliseconds; the shortest, if it is repeated. */
export function parseTimeout(name: string, text: string): number {
  if (text.length > MAX_LENGTH.id) return Number.NaN;
  if (text.includes(",")) {
    return members(text).reduce((ms, one) => Math.min(ms, parseTimeout(name, one)), Infinity);
  }
  if (name === CONNECT_TIMEOUT) return /^\d{1,10}$/.test(text) ? Number(text) : Number.NaN;
  if (!/^\d{1,8}[HMSmun]$/.test(text)) return Number.NaN;
  return Number.parseInt(text, 10) * (UNIT_MS[text.slice(-1)] as number);
}

/**
 * Rounded down, and cut to 24.8 days: given more, a Connect server on Node overflows its timer
 * and aborts the handler after a millisecond.
 */
export function formatTimeout(name: string, ms: number): string {
  const whole = Math.floor(Math.min(Math.max(ms, 0), MAX_TIMER_MS));
  if (name === CONNECT_TIMEOUT) return String(whole);
  return whole <= MAX_GRPC_VALUE ? `${whole}m` : `${Math.floor(whole / 1000)}S`;
}

function shortest(header: Headers, protocol: Protocol, parse: typeof parseTimeout): number {
  let ms = Infinity;
  for (const name of HEADERS[protocol]) {
    const text = header.get(name);
    if (text) ms = Math.min(ms, parse(name, text));
  }
  return ms;
}
