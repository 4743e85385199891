// A service under a vendor's agent, which is loaded before it. A request's text is a plan.
import { AsyncLocalStorage } from "node:async_hooks";
import http from "node:http";
import http2 from "node:http2";
import { createClient } from "@connectrpc/connect";
import * as node from "@connectrpc/connect-node";
import * as web from "@connectrpc/connect-web";
import * as library from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { listenOnLoopback, serveCommands, workerConfig } from "../../../bench/support/worker.js";
import { ProbeService } from "../../../gen/probe/v1/probe_pb.js";

const { mode } = workerConfig();
const options = mode === "telemetry" ? { telemetry: openTelemetry() } : {};
const TRANSPORTS = {
  "connect/1.1": node.createConnectTransport,
  "connect-fetch/1.1": web.createConnectTransport,
  "grpc/2": node.createGrpcTransport,
  "connect/2": node.createConnectTransport,
  "grpc-web/2": node.createGrpcWebTransport,
  "grpc-web/1.1": node.createGrpcWebTransport,
};
/** Runs a function as a job does that no request has started. */
const outsideAnyRequest = AsyncLocalStorage.snapshot();

async function forward({ url, wire, client, tagged, isJob, byHand }) {
  const interceptors =
    mode === "alone" ? [] : [library.createClientInterceptor({ ...options, ...client })];
  const transport = TRANSPORTS[wire]({
    baseUrl: url,
    httpVersion: wire.split("/")[1],
    interceptors,
  });
  const send = async () =>
    JSON.parse(
      (await createClient(ProbeService, transport).unary({ text: "{}" }, { headers: byHand })).text,
    );
  if (isJob) return { next: await outsideAnyRequest(send) };
  if (!tagged) return { next: await send() };
  const ctx = library.withPriority(
    library.withBaggage(library.current(), "ours", "é"),
    "sheddable",
  );
  return { next: await library.run(ctx, send), after: await send() };
}

async function unary({ text }, { requestHeader }) {
  const plan = JSON.parse(text);
  if (plan.agentItem) globalThis._ddtrace.setBaggageItem(plan.agentItem, "1");
  const seen = {
    headers: Object.fromEntries(requestHeader),
    traceIds: [library.getTraceId(), library.logFields().traceId],
    priority: library.getPriority(),
    baggage: Object.fromEntries(library.getBaggage()),
  };
  return { text: JSON.stringify({ ...seen, ...(plan.url && (await forward(plan))) }) };
}

const open = new Set();

function listen(protocol, more) {
  const interceptors =
    mode === "alone" ? [] : [library.createServerInterceptor({ ...options, ...more })];
  const routes = (router) => router.service(ProbeService, { unary });
  const server = protocol.createServer(node.connectNodeAdapter({ routes, interceptors }));
  server.on("request", (_, res) => open.add(new Promise((done) => res.on("close", done))));
  return listenOnLoopback(server);
}

async function flush() {
  await Promise.all(open);
  await new Promise(setImmediate);
  await globalThis.flushAgent();
}

Promise.all(
  [{}, { trust: false }].flatMap((more) => [listen(http, more), listen(http2, more)]),
).then(([h1, h2, publicH1, publicH2]) => serveCommands({ h1, h2, publicH1, publicH2 }, flush));
