import type { Trace } from "../context/identity.js";
import { randomHex } from "../support/random-hex.js";

/** A random UUID. Browsers offer `crypto.randomUUID` only on secure pages. */
export function newRequestId(): string {
  if (crypto.randomUUID) return crypto.randomUUID();
  return `${randomHex(8)}-${randomHex(4)}-4${randomHex(3)}-8${randomHex(3)}-${randomHex(12)}`;
}

/** A new span under `parent`, or the first of a new trace. */
export function nextSpan(parent: Trace | undefined, sampleRate: number): Trace {
  const traceId = parent?.traceId ?? randomHex(32);
  const flags = parent?.flags ?? sample(traceId, sampleRate);
  return {
    traceId,
    spanId: randomHex(16),
    recordedId: parent?.recordedId,
    flags,
    state: parent?.state,
  };
}

/**
 * Decides by the ID, so that all calls of a trace agree. The random flag stays off, though the
 * ID is random, because releases of OpenTelemetry for Go refuse the flags 03.
 */
function sample(traceId: string, rate: number): number {
  return rate === 1 || Number.parseInt(traceId.slice(-13), 16) < rate * 2 ** 52 ? 1 : 0;
}
