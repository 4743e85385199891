// In a file of its own, since the subscription lasts as long as the process.
import { hasSubscribers, subscribe } from "node:diagnostics_channel";
import http from "node:http";
import { contextFetch, createClientInterceptor } from "connectrpc-context";
import { expect, test } from "vitest";
import { TRACEPARENT } from "../support/observe.js";
import { listen } from "../support/servers.js";

test("fetch is left alone until an instrumentation of it is there, which may come late", async () => {
  const url = await listen(http.createServer((req, res) => res.end(req.headers.traceparent)));
  const ours = contextFetch();
  createClientInterceptor();
  await (await ours(url)).text();
  expect(hasSubscribers("undici:request:create")).toBe(false);

  subscribe("undici:request:create", ({ request }) =>
    request.addHeader("traceparent", TRACEPARENT),
  );
  expect(await (await ours(url)).text()).toBe(TRACEPARENT);
});
