import { Code, ConnectError } from "@connectrpc/connect";
import { type HeaderOptions, resolveSettings } from "../call/options.js";
import { chooseIds, receiveIds, receiveValues, sendIds } from "../call/propagation.js";
import type { CancelContext, Context } from "../context/context.js";
import { nodeOf, withIdentity } from "../context/context-node.js";
import { cancelable } from "../context/derive.js";
import { type HeaderRecord, toHeaders } from "../wire/header-record.js";
import { readTimeout, writeTimeout } from "../wire/timeout.js";
import { writeTrace } from "../wire/trace-context.js";

/**
 * Adds the context's time left, IDs, baggage and listed values to `headers`. The time counts from
 * when the headers are read, so give a job that may wait in a queue `withoutCancel(ctx)`.
 */
export function injectHeaders(
  ctx: Context,
  headers: Headers | HeaderRecord,
  options: HeaderOptions = {},
): void {
  const node = nodeOf(ctx);
  const settings = resolveSettings(options);
  const given = toHeaders(headers);
  const header = new Headers(given);
  const info = { side: "client", protocol: "http", method: "", url: "" } as const;
  writeTimeout(header, "http", Math.min(node.lifetime.leftMs, validTimeout(given)));
  sendIds(settings, chooseIds(settings, info, node, header), node, header);
  for (const [name, value] of header) {
    if (value === given.get(name)) continue;
    if (headers instanceof Headers) headers.set(name, value);
    else headers[Object.keys(headers).find((key) => key.toLowerCase() === name) ?? name] = value;
  }
}

/**
 * A child of `parent` with the timeout, IDs, baggage and listed values in `headers`, which it
 * trusts. IDs that are missing are the parent's, else new. Cancel it when the work is over.
 */
export function extractHeaders(
  parent: Context,
  headers: Headers | HeaderRecord,
  options: HeaderOptions = {},
): CancelContext {
  const node = nodeOf(parent, "parent");
  const settings = resolveSettings(options);
  const header = toHeaders(headers);
  const { requestId, trace } = node.identity;
  if (requestId && !header.has(settings.requestIdHeader)) {
    header.set(settings.requestIdHeader, requestId);
  }
  if (trace) writeTrace(header, { flags: 1, ...trace });
  const info = { side: "server", protocol: "http", method: "", url: "" } as const;
  const { identity } = receiveIds(settings, info, node, header, true);
  const values = receiveValues(settings, node, header);
  const identified = withIdentity(values, "extractHeaders", { bridge: undefined, ...identity });
  return cancelable(identified, "withTimeout", validTimeout(header));
}

function validTimeout(header: Headers): number {
  const ms = readTimeout(header, "http");
  if (Number.isNaN(ms)) throw new ConnectError("malformed timeout header", Code.InvalidArgument);
  return ms;
}
