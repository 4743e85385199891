// Finds the HTTP/2 stream of each outgoing call. No transport shows it to an interceptor, and the
// ambient context may be off or another call's, so a stream is known by the headers that it sends.
import { subscribe } from "node:diagnostics_channel";
import type { ClientHttp2Stream, OutgoingHttpHeaders } from "node:http2";
import type { Departure, OwnStream, ResponseEnd } from "../support/own-stream.js";
import { onStreamOfNode20 } from "./http2-node20.js";
import { guardSession, onResponseEnd, resetWithoutEnd } from "./http2-stream.js";

/** How many failed requests are remembered. Most of them never get a stream. */
const MAX_LATE = 10_000;

/** A proxy may call any number of methods, so past this many, one with no request is forgotten. */
const MAX_METHODS = 1000;

/** The open requests of one method, oldest first. */
interface Requests {
  readonly waiting: Set<Request>;
  /** Those that have had a stream. A later interceptor may send one again. */
  readonly sent: Set<Request>;
}

const byMethod = new Map<string, Requests>();
/** Connect opens the stream of a call that was cancelled while it connected, and then resets it. */
const late = new Set<string>();
const idHeaders = new Set<string>();

/** Looks out for the stream of a request, until the result is settled. */
export function expectStream(departure: Departure): OwnStream {
  if (idHeaders.size === 0) {
    subscribe("http2.client.stream.created", (message) =>
      onStream((message as { stream: ClientHttp2Stream }).stream),
    );
    onStreamOfNode20(onStream);
  }
  idHeaders.add(departure.requestIdHeader);
  return new Request(departure);
}

class Request implements OwnStream {
  responseEnd: ResponseEnd | undefined;
  readonly traceparent: string | null;
  readonly #departure: Departure;
  readonly #others: Requests;
  /** The latest stream, and how many there have been. */
  #stream: ClientHttp2Stream | undefined;
  #count = 0;

  constructor(departure: Departure) {
    const { method, header } = departure;
    this.#departure = departure;
    this.traceparent = header.get("traceparent");
    const known = byMethod.get(method);
    this.#others = known ?? { waiting: new Set(), sent: new Set() };
    this.#others.waiting.add(this);
    if (!known) byMethod.set(method, this.#others);
  }

  /** An agent may have replaced `traceparent`, and with `sendIds: false` there are no IDs at all. */
  hasIdOf(headers: OutgoingHttpHeaders): boolean {
    const { header, requestIdHeader } = this.#departure;
    return header.get(requestIdHeader) === (headers[requestIdHeader] ?? null);
  }

  take(stream: ClientHttp2Stream): void {
    this.#others.waiting.delete(this);
    this.#others.sent.add(this);
    this.#stream = stream;
    this.#count++;
    this.responseEnd = undefined;
  }

  endOf(stream: ClientHttp2Stream, end: ResponseEnd): void {
    if (stream === this.#stream) this.responseEnd = end;
  }

  failedWith(error: unknown): boolean {
    return this.#count === 1 && this.#stream?.errored === error;
  }

  settle(hasFailed: boolean): void {
    const { waiting, sent } = this.#others;
    const hadNoStream = waiting.delete(this);
    if (!hadNoStream && !sent.delete(this)) return;
    const { method, header, requestIdHeader, url } = this.#departure;
    if (byMethod.size > MAX_METHODS && waiting.size + sent.size === 0) byMethod.delete(method);
    if (!hasFailed || !hadNoStream) return;
    late.add(lateKey(method, header.get(requestIdHeader), url.split("/", 3)[2]));
    if (late.size > MAX_LATE) late.delete(late.values().next().value as string);
  }
}

/** Joined, so that the key does not keep the larger text that an ID may be a part of. */
function lateKey(method: string, id: unknown, host: unknown): string {
  return [method, id ?? host].join(" ");
}

function onStream(stream: ClientHttp2Stream): void {
  const headers = stream.sentHeaders ?? {};
  const method = methodIn(`${headers[":path"]}`);
  const { waiting, sent } = byMethod.get(method) ?? {};
  const byTrace = (one: Request): boolean => one.traceparent === headers.traceparent;
  const byId = (): Request | undefined => firstOf(waiting, (one) => one.hasIdOf(headers));
  const isLate = (name: string): boolean =>
    late.has(lateKey(method, headers[name], headers[":authority"]));
  let owner = headers.traceparent
    ? (firstOf(waiting, byTrace) ?? firstOf(sent, byTrace))
    : undefined;
  if (!owner && !byId() && ![...idHeaders].some(isLate)) return;

  resetWithoutEnd(stream);
  guardSession(stream);
  onResponseEnd(stream, (end) => owner?.endOf(stream, end));
  owner?.take(stream);
  if (owner) return;
  // The stream of a cancelled call has been reset by then, and must not pass for that of the next.
  process.nextTick(() => {
    owner = stream.closed ? undefined : byId();
    owner?.take(stream);
  });
}

/** The last two parts of a path, without its query. */
function methodIn(path: string): string {
  const query = path.indexOf("?");
  const end = query < 0 ? path.length : query;
  return path.slice(path.lastIndexOf("/", path.lastIndexOf("/", end) - 1) + 1, end);
}

function firstOf(
  requests: Iterable<Request> = [],
  fits: (request: Request) => boolean,
): Request | undefined {
  for (const request of requests) if (fits(request)) return request;
  return undefined;
}
