import { channel, hasSubscribers } from "node:diagnostics_channel";

/** The part of undici's request that instrumentations use. `headers` is names and values in turn. */
interface UndiciRequest {
  readonly headers: unknown;
  addHeader(name: string, value: string): unknown;
}

/** The headers of the common propagators, each of which is void if it is sent twice. */
const TRACE_HEADER = /^(trace(parent|state)|baggage|b3|x-b3-.*|uber-trace-id|x-amzn-trace-id)$/i;

const creations = channel("undici:request:create");
let subscribed = false;

/**
 * OpenTelemetry's instrumentation of Node's `fetch` adds its headers beside those that a request
 * has. This keeps one of each: the instrumentation's, which names its own span, and for `baggage`
 * the members of both. Until such an instrumentation is there, it leaves `fetch` alone.
 */
export function keepTraceHeadersSingle(): void {
  if (subscribed || !creations.hasSubscribers) return;
  subscribed = true;
  creations.subscribe((message) => {
    const { request } = message as { request: UndiciRequest };
    const { headers, addHeader } = request;
    if (!Array.isArray(headers) || !merge(headers)) return;
    // The instrumentation's subscriber may come after this one.
    request.addHeader = (name, value) => {
      addHeader.call(request, name, value);
      merge(headers);
      return request;
    };
  });
}

/** Whether an agent follows the requests of Node's `fetch` to their responses. */
export function isFetchTraced(): boolean {
  return hasSubscribers("undici:request:headers");
}

/** Leaves one of each trace header. Returns whether there is any. */
function merge(headers: unknown[]): boolean {
  const firstAt = new Map<string, number>();
  for (let i = 0; i < headers.length; i += 2) {
    const name = `${headers[i]}`.toLowerCase();
    const at = firstAt.get(name);
    if (at === undefined) {
      if (TRACE_HEADER.test(name)) firstAt.set(name, i);
      continue;
    }
    const value = `${headers.splice(i, 2)[1]}`;
    headers[at + 1] = name === "baggage" ? union(`${headers[at + 1]}`, value) : value;
    i -= 2;
  }
  return firstAt.size > 0;
}

function union(first: string, second: string): string {
  const nameOf = (member: string): string | undefined => member.split("=", 1)[0]?.trim();
  const known = new Set(first.split(",").map(nameOf));
  return [first, ...second.split(",").filter((member) => !known.has(nameOf(member)))].join(",");
}
