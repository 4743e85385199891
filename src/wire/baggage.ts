import type { Baggage, BaggageMember } from "../context/identity.js";
import { isToken, MAX_LENGTH, members, trimSpace } from "./header-text.js";

export const BAGGAGE = "baggage";

/** The member that carries `withPriority`. */
export const PRIORITY_MEMBER = "connectrpc-context-priority";

export const MAX_MEMBERS = 180;
const MAX_BYTES = 8192;
const OCTETS = /^[!#-+\--:<-[\]-~]*$/;

/** The well-formed members, within the limits. Of two with one name, the last counts. */
export function parseBaggage(header: string | null | undefined): Baggage | undefined {
  if (!header || header.length > MAX_LENGTH.list) return undefined;
  const baggage = new Map<string, BaggageMember>();
  for (const text of members(header)) {
    const [first = "", ...rest] = text.split(";");
    const [name, value] = splitPair(first);
    const properties = plainProperties(rest);
    if (value === undefined || !isPair(name, value) || properties === undefined) continue;
    baggage.set(name, { value: decode(value), text: `${name}=${value}${properties}` });
  }
  return withinLimits(baggage);
}

/** The names in `header`, also of malformed members, as they stand and as an agent may decode them. */
export function namesIn(header: string): Set<string> {
  const names = members(header).map((text) => trimSpace(text.split(/[=;]/, 1)[0] as string));
  return new Set([...names, ...names.map(decode)]);
}

export function formatBaggage(baggage: Baggage): string {
  // The priority goes first, where no limit on the way cuts it off.
  const priority = baggage.get(PRIORITY_MEMBER);
  const ordered = priority ? new Map([[PRIORITY_MEMBER, priority], ...baggage]) : baggage;
  return Array.from(withinLimits(ordered).values(), (member) => member.text).join(",");
}

/** `name` must be a token. Malformed properties are left out. */
export function baggageMember(name: string, value: string, properties = ""): BaggageMember {
  // A plus sign is legal, but some peers read it as a space.
  const encoded = value.replace(/[^!#$&-*\--:<-[\]-~]+/g, (run) =>
    Array.from(new TextEncoder().encode(run), escapeByte).join(""),
  );
  return { value, text: `${name}=${encoded}${plainProperties(properties.split(";")) ?? ""}` };
}

/** Leaves out each member that does not fit after those before it. */
function withinLimits(baggage: Baggage): Baggage {
  const kept = new Map<string, BaggageMember>();
  let bytes = -1;
  for (const [name, member] of baggage) {
    if (kept.size === MAX_MEMBERS) break;
    if (bytes + 1 + member.text.length > MAX_BYTES) continue;
    bytes += 1 + member.text.length;
    kept.set(name, member);
  }
  return kept;
}

function plainProperties(properties: string[]): string | undefined {
  let text = "";
  for (const property of properties) {
    const [name, value] = splitPair(property);
    if (name === "" && value === undefined) continue;
    if (!isPair(name, value ?? "")) return undefined;
    text += value === undefined ? `;${name}` : `;${name}=${value}`;
  }
  return text;
}

function splitPair(text: string): [name: string, value?: string] {
  const at = text.indexOf("=");
  if (at < 0) return [trimSpace(text)];
  return [trimSpace(text.slice(0, at)), trimSpace(text.slice(at + 1))];
}

function isPair(name: string, value: string): boolean {
  return isToken(name) && OCTETS.test(value);
}

function escapeByte(byte: number): string {
  return `%${byte.toString(16).toUpperCase().padStart(2, "0")}`;
}

/** Bytes that are not UTF-8 become U+FFFD, where `decodeURIComponent` would throw. */
function decode(value: string): string {
  return value.replace(/(?:%[\da-f]{2})+/gi, (run) => {
    const bytes = Uint8Array.from(run.slice(1).split("%"), (hex) => Number.parseInt(hex, 16));
    return new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
  });
}
