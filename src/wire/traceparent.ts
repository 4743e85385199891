import type { Trace } from "../context/identity.js";
import { single } from "./header-text.js";

export const TRACEPARENT = "traceparent";

/** Sampled and random: the flags of level 2. Unknown ones must not be sent on. */
const KNOWN_FLAGS = 3;

// A version after 00 may add fields, but begins with the same four.
const FORMAT =
  /^(?!ff)[\da-f]{2}-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}(?:$|-[^,]*$)/;

export function parseTraceparent(header: string | null): Trace | undefined {
  const text = single(header);
  if (!text || !FORMAT.test(text) || (text.length > 55 && text.startsWith("00"))) return undefined;
  const spanId = text.slice(36, 52);
  return {
    traceId: text.slice(3, 35),
    spanId,
    recordedId: spanId,
    flags: Number.parseInt(text.slice(53, 55), 16) & KNOWN_FLAGS,
  };
}

export function formatTraceparent({ traceId, spanId, flags = 0 }: Trace): string {
  return `00-${traceId}-${spanId}-0${flags & KNOWN_FLAGS}`;
}

export function isTraceId(id: unknown): id is string {
  return typeof id === "string" && /^(?!0{32})[\da-f]{32}$/.test(id);
}
