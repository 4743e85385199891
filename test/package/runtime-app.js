// One service for every runtime, which the runtimes test installs beside the package.
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-web";
import {
  contextFetch,
  contextHandler,
  contextOf,
  createClientInterceptor,
  createRetryInterceptor,
  current,
  getRequestId,
  sleep,
} from "connectrpc-context";
import { Hono } from "hono";
import { streamText } from "hono/streaming";
import { ProbeService } from "./probe_pb.js";

/** The code of a call that may be retried. */
function callTo(baseUrl) {
  const retry = createRetryInterceptor({ initialBackoffMs: 1 });
  const transport = createConnectTransport({
    baseUrl,
    interceptors: [retry, createClientInterceptor()],
    // workerd refuses the `redirect: "error"` that Connect sets.
    fetch: (url, init) => globalThis.fetch(url, { ...init, redirect: "manual" }),
  });
  return createClient(ProbeService, transport)
    .put({})
    .catch((error) => Code[error.code]);
}

const codes = {};
const app = new Hono()
  .get("/id", async (c) => {
    await sleep(contextOf(c.req), 1);
    return c.text(`${getRequestId()} ${current().remainingMs() > 0}`);
  })
  .get("/onward", async (c) => c.text(await (await contextFetch()(c.req.query("to"))).text()))
  .get("/call", async (c) => c.text(await callTo(c.req.query("to"))))
  .get("/hang", () => new Promise(() => {}))
  .get("/text", () => new Response("plain"))
  .get("/empty", () => new Response(""))
  .get("/bytes", () => new Response(Uint8Array.of(0, 255)))
  .get("/json", () => Response.json({ a: 1 }, { status: 201 }))
  .get("/blob", () => new Response(new Blob(["a"], { type: "text/css" })))
  .get("/none", () => new Response(null, { status: 204 }))
  .get("/away", () => Response.redirect("http://127.0.0.1/there"))
  .get("/file", () => new Response(globalThis.Bun?.file("app.js") ?? "no files here"))
  .get("/stream", (c) =>
    streamText(c, async (stream) => {
      for (let left = Number(c.req.query("count")); left > 0 && !current().err; left--) {
        await stream.sleep(5);
        await stream.write(`${getRequestId()} `);
      }
    }),
  )
  .get("/codes", (c) => c.json(codes));

const onCallEnd = ({ requestId, code }) => Object.assign(codes, { [requestId]: code });
// Hono cannot route the URL that Bun gives a request with no Host.
const answer = (request, ...rest) =>
  request.url.startsWith("/") ? new Response("no host") : app.fetch(request, ...rest);
const wrapped = contextHandler(answer, { onCallEnd });

/** A request with the header "x-control" gets the application alone. */
export const fetch = (request, ...rest) =>
  (request.headers.has("x-control") ? answer : wrapped)(request, ...rest);
