import { single } from "./header-text.js";

export const REQUEST_ID = "x-request-id";

export const REQUEST_ID_RULE = "1 to 128 visible ASCII characters";

export function isRequestId(id: unknown): id is string {
  return typeof id === "string" && /^[!-~]{1,128}$/.test(id);
}

export function parseRequestId(header: string | null): string | undefined {
  const id = single(header);
  return isRequestId(id) ? id : undefined;
}
