import { startCall } from "../call/client-call.js";
import { readIncoming } from "../call/incoming.js";
import {
  type ClientOptions,
  clientSettings,
  type ServerOptions,
  serverSettings,
} from "../call/options.js";
import { OK } from "../call/outcome.js";
import type { CancelContext, Context } from "../context/context.js";
import { CancelNode, nodeOf } from "../context/context-node.js";
import { canceled } from "../context/ending.js";
import { endJob, noteCut } from "../context/inherit.js";
import { BAGGAGE } from "../wire/baggage.js";
import { copyChanges, type HeaderCarrier, removeHeader, toHeaders } from "../wire/header-record.js";
import { MAX_LENGTH } from "../wire/header-text.js";
import { CONNECT_TIMEOUT, GRPC_TIMEOUT } from "../wire/timeout.js";
import { TRACEPARENT } from "../wire/traceparent.js";
import { TRACESTATE } from "../wire/tracestate.js";

export interface InjectHeadersOptions
  extends Omit<ClientOptions<Headers>, "logger" | "onCallEnd"> {}

export interface ExtractHeadersOptions
  extends Omit<ServerOptions<Headers, Headers>, "base" | "ambient" | "onCallEnd"> {}

const NO_CALL = { protocol: "http", method: "", url: "" } as const;

/**
 * Writes the context's time left, IDs, baggage and listed values to `headers`, in place of any that
 * are there. The time counts from when the headers are read, so give a job that may wait in a queue
 * `withoutCancel(ctx)`.
 *
 * @example
 * const headers = {};
 * injectHeaders(withoutCancel(current()), headers);
 * await publish({ item, headers });
 */
export function injectHeaders(
  ctx: Context,
  headers: HeaderCarrier,
  options?: InjectHeadersOptions,
): void {
  // There is no other way to give a message a context, so that of a job counts as inherited.
  const origin = { parent: nodeOf(ctx), ambient: true };
  const given = toHeaders(headers);
  const settings = clientSettings("injectHeaders", {
    ...options,
    logger: undefined,
    onCallEnd: undefined,
  });
  const info = { ...NO_CALL, side: "client" } as const;
  const owned = [GRPC_TIMEOUT, CONNECT_TIMEOUT, settings.requestIdHeader];
  owned.push(...settings.propagate.map(([name]) => name));
  if (options?.traceHeaders !== false)
    owned.push(TRACEPARENT, TRACESTATE, BAGGAGE, ...(settings.tracing?.fields() ?? []));
  const others = new Headers(given);
  for (const name of owned) others.delete(name);
  const call = startCall(settings, { info, header: others, subject: given, origin });
  let header: Headers;
  try {
    // Late work that is refused gets no time, and so fails when it is read.
    header = call.headers(call.ctx.lifetime.poll()?.kind === "finished" ? 0 : undefined);
  } finally {
    call.end(OK);
  }
  for (const name of owned) removeHeader(headers, name.toLowerCase());
  copyChanges(header, others, headers);
}

/**
 * A child of `parent` with the timeout, IDs, baggage and listed values in `headers`. IDs that
 * are missing are the parent's, else new. Cancel it when the work is over, or with a cause to stop
 * the calls that have inherited it too.
 *
 * @example
 * using ctx = extractHeaders(background(), message.headers, { defaultTimeoutMs: 30_000 });
 * await run(ctx, () => inventory.reserve({ item }));
 */
export function extractHeaders(
  parent: Context,
  headers: HeaderCarrier | null | undefined,
  options?: ExtractHeadersOptions,
): CancelContext {
  const settings = serverSettings("extractHeaders", { ...options, base: nodeOf(parent, "parent") });
  const header = toHeaders(headers ?? {}, MAX_LENGTH.any);
  const info = { ...NO_CALL, side: "server" } as const;
  const { ctx, request, refusal } = readIncoming(settings, {
    info,
    header,
    subject: header,
    request: header,
    isMessage: true,
  });
  const { lifetime, identity } = ctx;
  lifetime.watch((ending) => {
    request.end(ending);
    noteCut(lifetime);
  });
  const extracted = Object.assign(new CancelNode(ctx, "extractHeaders", lifetime, identity), {
    cancel(cause?: unknown): void {
      if (cause !== undefined) lifetime.end(canceled(cause));
      endJob(lifetime);
    },
  });
  if (!refusal) return extracted;
  extracted.cancel();
  throw refusal.thrown;
}
