// Finds the HTTP/2 stream of each outgoing call. No transport shows it to an interceptor, and the
// ambient context may be off or another call's, so a stream is known by the headers that it sends.
import { subscribe } from "node:diagnostics_channel";
import type { ClientHttp2Stream, OutgoingHttpHeaders } from "node:http2";
import type { Departure, OwnStream, ResponseEnd } from "../support/own-stream.js";
import { onStreamOfNode20 } from "./http2-node20.js";
import { guardSession, onResponseEnd, resetWithoutEnd } from "./http2-stream.js";

/** How many failed requests are remembered. Most of them never get a stream. */
const MAX_LATE = 10_000;

/** By method, the requests that have no stream yet, oldest first. */
const waiting = new Map<string, Set<Request>>();
/** By method and `traceparent`, those that have had one. A later interceptor may send one again. */
const sent = new Map<string, Request>();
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
  readonly #streams: ClientHttp2Stream[] = [];
  #isSettled = false;

  constructor(departure: Departure) {
    const { method, header } = departure;
    this.#departure = departure;
    this.traceparent = header.get("traceparent");
    waiting.set(method, (waiting.get(method) ?? new Set()).add(this));
  }

  /** An agent may have replaced `traceparent`, and with `sendIds: false` there are no IDs at all. */
  hasIdOf(headers: OutgoingHttpHeaders): boolean {
    const { header, requestIdHeader } = this.#departure;
    return header.get(requestIdHeader) === (headers[requestIdHeader] ?? null);
  }

  take(stream: ClientHttp2Stream): void {
    this.#leave();
    this.#streams.push(stream);
    this.responseEnd = undefined;
    sent.set(this.#departure.method + this.traceparent, this);
  }

  endOf(stream: ClientHttp2Stream, end: ResponseEnd): void {
    if (stream === this.#streams.at(-1)) this.responseEnd = end;
  }

  failedWith(error: unknown): boolean {
    return this.#streams.length === 1 && this.#streams[0]?.errored === error;
  }

  settle(hasFailed: boolean): void {
    if (this.#isSettled) return;
    this.#isSettled = true;
    this.#leave();
    const { method, header, requestIdHeader, url } = this.#departure;
    if (sent.get(method + this.traceparent) === this) sent.delete(method + this.traceparent);
    if (!hasFailed || this.#streams.length > 0) return;
    late.add(lateKey(method, header.get(requestIdHeader), url.split("/", 3)[2]));
    if (late.size > MAX_LATE) late.delete(late.values().next().value as string);
  }

  #leave(): void {
    const others = waiting.get(this.#departure.method);
    if (others?.delete(this) && others.size === 0) waiting.delete(this.#departure.method);
  }
}

/** Joined, so that the key does not keep the larger text that an ID may be a part of. */
function lateKey(method: string, id: unknown, host: unknown): string {
  return [method, id ?? host].join(" ");
}

function onStream(stream: ClientHttp2Stream): void {
  const headers = stream.sentHeaders ?? {};
  const [path = ""] = `${headers[":path"]}`.split("?", 1);
  const method = path.split("/").slice(-2).join("/");
  const { traceparent } = headers;
  const byId = (): Request | undefined => firstOf(method, (one) => one.hasIdOf(headers));
  const isLate = (name: string): boolean =>
    late.has(lateKey(method, headers[name], headers[":authority"]));
  let owner = traceparent
    ? (firstOf(method, (one) => one.traceparent === traceparent) ?? sent.get(method + traceparent))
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

function firstOf(method: string, fits: (request: Request) => boolean): Request | undefined {
  for (const request of waiting.get(method) ?? []) if (fits(request)) return request;
  return undefined;
}
