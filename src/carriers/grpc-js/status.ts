import { Code, type ConnectError } from "@connectrpc/connect";
import { Metadata, type StatusObject } from "@grpc/grpc-js";
import { stacklessError } from "../../context/ending.js";
import { downstreamErrorWith, markCopy } from "../../errors/downstream-errors.js";
import { toHeaders } from "../../wire/header-record.js";
import { sendable } from "../../wire/response-headers.js";
import { REFUSED } from "../../wire/retry-headers.js";
import { codeName } from "../../wire/status.js";
import { formatDetails, parseDetails, STATUS_DETAILS } from "../../wire/status-details.js";

/** grpc-js copies these from whatever a handler fails with, which may be a `ConnectError`. */
export interface Status {
  readonly code: number;
  readonly details: string;
  readonly metadata?: Metadata | Headers | null | undefined;
}

/** The `code` of an AbortError and of a TimeoutError, which grpc-js takes for a status. */
const OF_DOM_EXCEPTION: Record<number, Code> = { 20: Code.Canceled, 23: Code.DeadlineExceeded };

export function errorOf({ code: given, details, metadata }: Status): ConnectError {
  const code =
    given in Code ? (given as Code) : (!metadata && OF_DOM_EXCEPTION[given]) || Code.Unknown;
  const prefix = metadata instanceof Headers ? `[${codeName(code)}]` : "";
  const text = `${details ?? ""}`;
  const message = prefix && text.startsWith(prefix) ? text.slice(prefix.length + 1) : text;
  const error = stacklessError(message, code);
  if (!metadata) return error;
  const isHeaders = metadata instanceof Headers;
  for (const [name, value] of isHeaders ? metadata : headersOf(metadata)) {
    error.metadata.append(name, value);
  }
  const [bytes] = isHeaders ? [] : metadata.get(STATUS_DETAILS);
  error.details = bytes
    ? parseDetails(bytes as Buffer)
    : [...(downstreamErrorWith(metadata)?.details ?? [])];
  markCopy(error, metadata);
  return error;
}

/** `metadata` as it goes over the wire, with its binary entries. */
export function headersOf(metadata: Metadata): Headers {
  return toHeaders(metadata.toHttp2Headers());
}

/** `error` as a status. Entries that it has from `original` keep their separate values. */
export function statusFrom(error: ConnectError, original?: Status["metadata"]): StatusObject {
  const metadata = Metadata.fromHttp2Headers(Object.fromEntries(error.metadata));
  if (original instanceof Metadata) {
    for (const [name, values] of Object.entries(original.toJSON())) {
      // The first ones may be a callee's, which `error` no longer has.
      const from = values.findIndex(
        (_, at) => values.slice(at).join(", ") === error.metadata.get(name),
      );
      if (from < 0) continue;
      metadata.remove(name);
      for (const value of values.slice(from)) metadata.add(name, value);
    }
  }
  if (error.details.length > 0) metadata.set(STATUS_DETAILS, Buffer.from(formatDetails(error)));
  return { code: error.code as number, details: error.rawMessage, metadata };
}

/**
 * Whether a handler made `status` for grpc-js. The others stand for an error of another kind: a
 * `ConnectError`, a `DOMException`, or a callee's error whose metadata must stay here.
 */
export function isOwnStatus({ code, metadata }: Status): boolean {
  if (!metadata) return !(code in OF_DOM_EXCEPTION);
  return !(metadata instanceof Headers) && !downstreamErrorWith(metadata);
}

/** A copy of a handler's trailers. If they are a response's, it lacks what speaks for that server. */
export function ownTrailers(given: Metadata | null | undefined): Metadata {
  const metadata = given?.clone() ?? new Metadata();
  metadata.remove(REFUSED);
  if (metadata.get("content-type").length === 0) return metadata;
  const header = toHeaders(metadata);
  const kept = new Map(sendable(header));
  for (const name of header.keys()) if (!kept.has(name)) metadata.remove(name);
  return metadata;
}
