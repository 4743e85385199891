import { MAX_LENGTH, members } from "./header-text.js";

export const TRACESTATE = "tracestate";

const MAX_MEMBERS = 32;
const LONG_MEMBER = 128;
const MEMBER = /^([a-z\d][\da-z_*/@-]{0,255})=[ -+\--<>-~]{1,256}$/;

/** The header in its plain form. One bad member, or too many, voids all of it, as W3C rules. */
export function parseTracestate(header: string | null): string | undefined {
  if (!header || header.length > MAX_LENGTH.list) return undefined;
  const byKey = new Map<string, string>();
  for (const member of members(header)) {
    const key = MEMBER.exec(member)?.[1];
    if (key === undefined) return undefined;
    // The leftmost is the newest.
    if (!byKey.has(key)) byKey.set(key, member);
    if (byKey.size > MAX_MEMBERS) return undefined;
  }
  return [...byKey.values()].join(",") || undefined;
}

/** Cuts `state` to `maxLength` in W3C's order: long members first, and then from the end. */
export function cutTracestate(state: string, maxLength: number): string {
  const kept = members(state);
  while (kept.length > 0 && kept.join(",").length > maxLength) {
    // With no long member the index is -1, which is the last.
    kept.splice(
      kept.findLastIndex((member) => member.length > LONG_MEMBER),
      1,
    );
  }
  return kept.join(",");
}
