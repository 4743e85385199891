import type { Code } from "@connectrpc/connect";
import { httpStatusOf } from "./http-status.js";
import { codeName } from "./status.js";

/** How a plain HTTP route answers with an error: as the Connect protocol does. */
export function httpErrorOf(code: Code, message: string): { status: number; json: string } {
  const json = JSON.stringify({ code: codeName(code), message });
  return { status: httpStatusOf(code), json };
}
