// Each way in which a call can arrive or leave, behind one shape, for promises that hold on them all.
// With `options` of false, the library is left out.
import http from "node:http";
import { Code, ConnectError } from "@connectrpc/connect";
import { getRequestListener } from "@hono/node-server";
import {
  background,
  contextFetch,
  contextHandler,
  createClientInterceptor,
  createServerInterceptor,
  current,
  extractHeaders,
  injectHeaders,
  run,
} from "connectrpc-context";
import {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} from "connectrpc-context/grpc-js";
import { contextMiddleware } from "connectrpc-context/node";
import { everyKind } from "./calls.js";
import { callGrpc, dialGrpc, everyGrpcKind, serveGrpc } from "./grpc-js.js";
import { dial, listen, serve } from "./servers.js";

const chain = (create, options) => (options ? [create(options)] : []);
const failed = (error) => ({ code: Code[error.code] ?? "Internal", text: error.message, error });
const answered = (text) => ({ code: "OK", text: text ?? "" });

export function overRpc(url, wire) {
  const client = dial(url, [], wire);
  return (headers, signal) =>
    client.unary({}, { headers, signal }).then(({ text }) => answered(text), failed);
}

export async function overHttp(listener) {
  const url = await listen(http.createServer(listener));
  return async (headers, signal) => {
    try {
      const response = await fetch(url, { headers, signal });
      const text = await response.text();
      if (response.ok) return answered(text);
      const [, name = "internal"] = /"code":"(\w+)"/.exec(text) ?? [];
      return { code: name.replace(/(?:^|_)(.)/g, (_, first) => first.toUpperCase()), text };
    } catch (error) {
      return failed(ConnectError.from(error));
    }
  };
}

/** Each serves `work`, and gives `send(headers, signal)`, which resolves with a code and a text. */
export const SERVERS = {
  async Connect(work, options = {}) {
    const interceptors = chain(createServerInterceptor, options);
    const impl = everyKind(() => work());
    return overRpc(await serve(impl, { interceptors }));
  },
  async "grpc-js"(work, options = {}) {
    const handlers = everyGrpcKind(() => work());
    return overRpc((await serveGrpc(handlers, chain(createGrpcServerInterceptor, options))).url);
  },
  contextMiddleware(work, options = {}) {
    const around = options
      ? contextMiddleware(options)
      : (_, res, next) => next().catch(() => res.writeHead(500).end());
    return overHttp((req, res) => around(req, res, async () => res.end(await work())));
  },
  contextHandler(work, options = {}) {
    const handler = async () => new Response(await work());
    const served = options ? contextHandler(handler, options) : handler;
    return overHttp(getRequestListener(served, { overrideGlobalObjects: false }));
  },
  async extractHeaders(work, options = {}) {
    const { base = background(), onCallEnd: _, ...own } = options;
    async function consume(headers, signal) {
      if (!options) return await work();
      using ctx = extractHeaders(base, headers, own);
      signal?.addEventListener("abort", () => ctx.cancel(signal.reason));
      ctx.throwIfDone();
      return await run(ctx, work);
    }
    return (headers, signal) => consume(headers, signal).then(answered, failed);
  },
};

/** A callee without the library. It gets the headers with their timeout, and the request's text. */
const rpcCallee = (callee) =>
  serve(
    everyKind((hctx, text) => callee(Object.fromEntries(hctx.requestHeader), text, hctx.signal)),
    { interceptors: [] },
  );

/** Each gives `call(text)`, which has `callee(headers, text, signal)` answer, under the ambient context. */
export const CLIENTS = {
  async Connect(callee, options = {}) {
    const client = dial(await rpcCallee(callee), chain(createClientInterceptor, options));
    return async (text) => (await client.unary({ text })).text;
  },
  async "grpc-js"(callee, options = {}) {
    const client = dialGrpc(await rpcCallee(callee), chain(createGrpcClientInterceptor, options));
    return (text) => callGrpc(client, "unary", {}, text);
  },
  async contextFetch(callee, options = {}) {
    const server = http.createServer(async (req, res) => {
      const gone = new AbortController();
      res.on("close", () => gone.abort());
      try {
        const text = decodeURIComponent(req.url.slice(1));
        res.end(await callee(req.headers, text, gone.signal));
      } catch (error) {
        res.writeHead(500).end(error.message);
      }
    });
    const [url, send] = [await listen(server), options ? contextFetch(undefined, options) : fetch];
    return async (text = "") => await (await send(`${url}/${encodeURIComponent(text)}`)).text();
  },
  async injectHeaders(callee, options = {}) {
    return async (text) => {
      const headers = {};
      if (options) injectHeaders(current(), headers, options);
      return await callee(headers, text, new AbortController().signal);
    };
  },
};
