import { single } from "./header-text.js";
import { randomHex } from "./random-hex.js";

export const REQUEST_ID = "x-request-id";

export const REQUEST_ID_RULE = "1 to 128 visible ASCII characters";

export function isRequestId(id: unknown): id is string {
  return typeof id === "string" && /^[!-~]{1,128}$/.test(id);
}

export function parseRequestId(header: string | null): string | undefined {
  const id = single(header);
  return isRequestId(id) ? id : undefined;
}

/** A random UUID. Browsers offer `crypto.randomUUID` only on secure pages. */
export function newRequestId(): string {
  if (crypto.randomUUID) return crypto.randomUUID();
  return `${randomHex(8)}-${randomHex(4)}-4${randomHex(3)}-8${randomHex(3)}-${randomHex(12)}`;
}
