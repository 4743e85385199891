import { subscribe } from "node:diagnostics_channel";
import type { ClientRequest } from "node:http";

type Edit = (get: (name: string) => string, set: (name: string, value: string) => void) => void;

let subscribed = false;

/**
 * From now on, lets `edit` change the headers that each request of `fetch` and `node:http` has. The
 * agents have subscribed before, so they have had their turn. Node 20 does not tell of the latter.
 */
export function afterAgents(edit: Edit): void {
  if (subscribed) return;
  subscribed = true;
  subscribe("undici:request:create", (message) => {
    const { headers } = (message as { request: { headers: unknown } }).request;
    if (!Array.isArray(headers)) return;
    // Names and values come in turn.
    const valueAt = (name: string): number =>
      headers.findIndex((one, at) => at % 2 === 0 && `${one}`.toLowerCase() === name) + 1;
    edit(
      (name) => (valueAt(name) ? `${headers[valueAt(name)]}` : ""),
      (name, value) => headers.splice(valueAt(name), 1, value),
    );
  });
  subscribe("http.client.request.created", (message) => {
    const { request } = message as { request: ClientRequest };
    if (request.headersSent) return;
    edit(
      (name) => `${request.getHeader(name) ?? ""}`,
      (name, value) => request.setHeader(name, value),
    );
  });
}
