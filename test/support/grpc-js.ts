import { once } from "node:events";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { onTestFinished } from "vitest";
import { KINDS } from "./calls.js";
import { PROBE } from "./grpc-js-probe.js";

/** grpc-js handlers that all answer with what `work(call, text)` returns, in the usual style. */
export function everyGrpcKind(work) {
  const handler = (call, callback) => {
    const answer = async ({ text }) => ({ text: (await work(call, text)) ?? "" });
    const respond = (request) =>
      answer(request).then(
        (message) => (callback ? callback(null, message) : call.write(message, () => call.end())),
        (error) => (callback ? callback(error) : call.emit("error", error)),
      );
    if (call.request) respond(call.request);
    else call.once("data", (request) => call.on("end", () => respond(request)));
  };
  return Object.fromEntries(KINDS.map((kind) => [kind, handler]));
}

/** Metadata with `entries`, each a value or a list of values. */
export function metadataOf(entries) {
  const metadata = new grpc.Metadata();
  for (const [name, values] of Object.entries(entries)) {
    for (const value of [values].flat()) metadata.add(name, value);
  }
  return metadata;
}

export async function serveGrpc(handlers, interceptors, options) {
  const server = new grpc.Server({ interceptors, ...options });
  server.addService(PROBE, handlers);
  onTestFinished(() => server.forceShutdown());
  const bind = promisify(server.bindAsync.bind(server));
  const port = await bind("127.0.0.1:0", grpc.ServerCredentials.createInsecure());
  return { server, url: `http://127.0.0.1:${port}` };
}

export function dialGrpc(url, interceptors, credentials = grpc.credentials.createInsecure()) {
  const Client = grpc.makeGenericClientConstructor(PROBE, "ProbeService");
  // A shared pool keeps a failed connection, which a later test's server on that port would inherit.
  const options = {
    interceptors,
    "grpc.enable_http_proxy": 0,
    "grpc.use_local_subchannel_pool": 1,
  };
  const client = new Client(new URL(url).host, credentials, options);
  onTestFinished(() => client.close());
  return client;
}

/** Like `call`, with the same options, on a grpc-js client. */
export async function callGrpc(client, kind, options = {}, text = "") {
  const { headers = {}, timeoutMs = Infinity, signal, onHeader, ...rest } = options;
  const { requestStream, responseStream } = PROBE[kind];
  let call;
  const result = new Promise((resolve, reject) => {
    call = client[kind](
      ...(requestStream ? [] : [{ text }]),
      grpc.Metadata.fromHttp2Headers(headers),
      { deadline: Date.now() + timeoutMs, ...rest },
      ...(responseStream ? [] : [(error, message) => (error ? reject(error) : resolve(message))]),
    );
    if (!responseStream) return;
    call.once("data", (message) => once(call, "end").then(() => resolve(message), reject));
    call.on("error", reject);
  });
  call.on("metadata", (metadata) => onHeader?.(metadata));
  signal?.addEventListener("abort", () => call.cancel());
  if (requestStream) call.end({ text });
  return (await result).text;
}
