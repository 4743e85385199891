import { check, isRecord } from "../support/check.js";
import { isToken } from "./header-text.js";

/** Headers as Node and queue clients give them: strings, bytes, numbers or lists of these. */
export type HeaderRecord = Record<string, unknown>;

/** The part of grpc-js's `Metadata` that is used here. */
interface Metadata {
  getMap(): object;
  get(name: string): unknown[];
  set(name: string, value: string): void;
  remove(name: string): void;
}

/** The same for nice-grpc's. */
interface NiceMetadata extends Iterable<[string, unknown[]]> {
  getAll(name: string): unknown[];
  set(name: string, value: string): unknown;
  delete(name: string): unknown;
}

export type HeaderCarrier = Headers | Metadata | NiceMetadata | HeaderRecord;

/** An object with one of these keeps its headers behind methods, or is a promise. */
const NOT_OF_A_RECORD = ["get", "set", "getHeader", "then", "pipe"];

/**
 * A copy as `Headers`. Entries that no HTTP header could be are passed over, and so are those of
 * more than `maxLength`.
 */
export function toHeaders(headers: HeaderCarrier, maxLength = Infinity): Headers {
  if (headers instanceof Headers) {
    return new Headers([...headers].filter(([, value]) => value.length <= maxLength));
  }
  const copy = new Headers();
  for (const [name, entry] of entriesOf(headers)) {
    const values = Array.isArray(entry) ? entry : [entry];
    if (!isToken(name) || isLongerThan(maxLength, values)) continue;
    for (const value of values) {
      const text = textOf(value);
      if (text !== undefined && /^[\t -\xff]*$/.test(text)) copy.append(name, text);
    }
  }
  return copy;
}

/** As one header, in which ", " joins them. */
function isLongerThan(maxLength: number, values: { length?: number }[]): boolean {
  let length = -2;
  return values.some((value) => {
    length += 2 + (value?.length ?? 0);
    return length > maxLength;
  });
}

/** Writes to `target` the entries of `now` that differ from `before`. */
export function copyChanges(now: Headers, before: Headers, target: HeaderCarrier): void {
  for (const [name, value] of now) {
    if (value === before.get(name)) continue;
    if (target instanceof Headers) target.set(name, value);
    // A tab may pad a list in HTTP, and gRPC allows none.
    else if (isMetadata(target) || isNiceMetadata(target))
      target.set(name, value.replaceAll("\t", " "));
    else target[name] = value;
  }
}

/** Removes the header `name`, which is in lower case, however `target` spells it. */
export function removeHeader(target: HeaderCarrier, name: string): void {
  if (target instanceof Headers || isNiceMetadata(target)) target.delete(name);
  else if (isMetadata(target)) target.remove(name);
  else for (const key of Object.keys(target)) if (key.toLowerCase() === name) delete target[key];
}

function entriesOf(headers: Exclude<HeaderCarrier, Headers>): [string, unknown][] {
  if (isNiceMetadata(headers)) return [...headers].filter(([name]) => !name.endsWith("-bin"));
  if (isMetadata(headers)) {
    const names = Object.keys(headers.getMap()).filter((name) => !name.endsWith("-bin"));
    return names.map((name) => [name, headers.get(name)]);
  }
  const ok =
    isRecord(headers) &&
    !NOT_OF_A_RECORD.some((name) => typeof headers[name] === "function") &&
    // A request or a message. In a plain object, "headers" may be one header's name.
    !(typeof headers.headers === "object" && (headers.constructor?.name ?? "Object") !== "Object");
  check(ok, "headers", "a Headers, a Metadata or a plain object, and not what holds them");
  return Object.entries(headers);
}

function isMetadata(headers: HeaderCarrier): headers is Metadata {
  return typeof (headers as Metadata)?.getMap === "function";
}

/** Forms and query strings have these methods too, and `keys` besides. */
function isNiceMetadata(headers: HeaderCarrier): headers is NiceMetadata {
  const hasGetAll = typeof (headers as NiceMetadata)?.getAll === "function";
  return hasGetAll && Symbol.iterator in headers && !("keys" in headers);
}

function textOf(value: unknown): string | undefined {
  // Under Jest, a Buffer is no instance of the global Uint8Array.
  if (ArrayBuffer.isView(value)) return new TextDecoder().decode(value);
  return typeof value === "string" || typeof value === "number" ? String(value) : undefined;
}
