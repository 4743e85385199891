// Prints the span trees of requests that are served under OpenTelemetry's HTTP instrumentation.
import { once } from "node:events";
import { createRequire } from "node:module";
import { createClient, createRouterTransport } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { HttpInstrumentation } from "@opentelemetry/instrumentation-http";
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from "@opentelemetry/sdk-trace-node";
import { createClientInterceptor, createServerInterceptor } from "connectrpc-context";
import { contextMiddleware } from "connectrpc-context/node";
import { openTelemetry } from "connectrpc-context/otel";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { TRACEPARENT } from "./observe.js";
import { paths } from "./span-paths.js";

const exporter = new InMemorySpanExporter();
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
provider.register();
new HttpInstrumentation().enable();
const http = createRequire(import.meta.url)("http");

const telemetry = openTelemetry();
const routes = (router) => router.service(ProbeService, { unary: () => ({}) });
const rpc = (trust) =>
  connectNodeAdapter({ routes, interceptors: [createServerInterceptor({ telemetry, trust })] });
const transport = { interceptors: [createClientInterceptor({ telemetry })] };
const client = createClient(ProbeService, createRouterTransport(routes, { transport }));
const route = (req, res) =>
  contextMiddleware({ telemetry })(req, res, () => client.unary({}).then(() => res.end()));

async function spansOf(handler, headers) {
  const server = http.createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  const closed = once(server, "request").then(([, res]) => once(res, "close"));
  const url = `http://127.0.0.1:${server.address().port}/probe.v1.ProbeService/Unary`;
  await fetch(url, {
    method: "POST",
    body: "{}",
    headers: { "content-type": "application/json", ...headers },
  });
  await closed;
  await provider.forceFlush();
  server.close().closeAllConnections();
  const tree = paths(exporter.getFinishedSpans(), (span) =>
    span.name.includes("/") ? "rpc" : span.name,
  );
  exporter.reset();
  return tree;
}

console.log(
  JSON.stringify({
    fresh: await spansOf(rpc(true)),
    continued: await spansOf(rpc(true), { traceparent: TRACEPARENT }),
    untrusted: await spansOf(rpc(false), { traceparent: TRACEPARENT }),
    route: await spansOf(route),
  }),
);
