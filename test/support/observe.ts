import { setImmediate } from "node:timers/promises";
import pino from "pino";

/** A real pino logger, and the lines that it has written, raw and parsed. */
export function captureLog(options = {}) {
  const raw = [];
  const lines = [];
  const write = (line) => {
    raw.push(line);
    lines.push(JSON.parse(line));
  };
  const formatters = { level: (level) => ({ level }) };
  return { raw, lines, logger: pino({ formatters, ...options }, { write }) };
}

/** Whether the garbage collector takes the target of `ref`. */
export async function isCollected(ref) {
  for (let turn = 0; turn < 3; turn++) {
    await setImmediate();
    gc();
  }
  return ref.deref() === undefined;
}

export const TRACE_ID = "4bf92f3577b34da6a3ce929d0e0e4736";
export const SPAN_ID = "00f067aa0ba902b7";
export const TRACEPARENT = `00-${TRACE_ID}-${SPAN_ID}-01`;
export const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
