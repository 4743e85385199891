// Each way in which one request can meet two of the library's carriers, behind the shape of `SERVERS`.
import http from "node:http";
import http2 from "node:http2";
import { createConnectRouter } from "@connectrpc/connect";
import { createFetchHandler } from "@connectrpc/connect/protocol";
import { expressConnectMiddleware } from "@connectrpc/connect-express";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { ServerInterceptingCall } from "@grpc/grpc-js";
import { getRequestListener } from "@hono/node-server";
import { contextHandler, createServerInterceptor } from "connectrpc-context";
import { createGrpcServerInterceptor } from "connectrpc-context/grpc-js";
import { contextMiddleware } from "connectrpc-context/node";
import express from "express";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { everyKind } from "./calls.js";
import { overHttp, overRpc } from "./carriers.js";
import { everyGrpcKind, serveGrpc } from "./grpc-js.js";
import { listen, serve } from "./servers.js";

const direct = (next) => next();
const listener = (handler) => getRequestListener(handler, { overrideGlobalObjects: false });
const handlerOf = (work, options) =>
  contextHandler(async () => new Response(await work()), options);
const connectOf = (work, options) => ({
  interceptors: [createServerInterceptor(options)],
  routes: (router) =>
    router.service(
      ProbeService,
      everyKind(() => work()),
    ),
});

function behind(options, between, route) {
  const around = contextMiddleware(options);
  return (req, res) => around(req, res, () => between(() => route(req, res)));
}

/** Each gets the options of the outer and the inner, and `between(next)`, which runs in the outer. */
export const NESTINGS = {
  "contextMiddleware, contextMiddleware"(work, [outer, inner], between = direct) {
    return overHttp(
      behind(
        outer,
        between,
        behind(inner, direct, async (_, res) => res.end(await work())),
      ),
    );
  },
  "contextMiddleware, contextHandler"(work, [outer, inner], between = direct) {
    return overHttp(behind(outer, between, listener(handlerOf(work, inner))));
  },
  "contextHandler, contextHandler"(work, [outer, inner], between = direct) {
    const route = handlerOf(work, inner);
    return overHttp(listener(contextHandler((request) => between(() => route(request)), outer)));
  },
  async "contextMiddleware on HTTP/2, Connect"(work, [outer, inner], between = direct) {
    const adapter = connectNodeAdapter(connectOf(work, inner));
    return overRpc(await listen(http2.createServer(behind(outer, between, adapter))));
  },
  async "contextMiddleware in Express, Connect"(work, [outer, inner], between = direct) {
    const app = express()
      .use(contextMiddleware(outer), (_, __, next) => void between(next))
      .use("/rpc", expressConnectMiddleware(connectOf(work, inner)));
    return overRpc(`${await listen(http.createServer(app))}/rpc`, "connect/1.1");
  },
  async "contextHandler, Connect"(work, [outer, inner], between = direct) {
    const { routes, interceptors } = connectOf(work, inner);
    const { handlers } = routes(createConnectRouter({ interceptors }));
    const route = createFetchHandler(handlers.find(({ method }) => method.name === "Unary"));
    const handler = contextHandler((request) => between(() => route(request)), outer);
    return overRpc(await listen(http.createServer(listener(handler))), "connect/1.1");
  },
  async "Connect, Connect"(work, options, between = direct) {
    const [outer, inner] = options.map((one) => createServerInterceptor(one));
    const interceptors = [outer, (next) => (req) => between(() => next(req)), inner];
    return overRpc(
      await serve(
        everyKind(() => work()),
        { interceptors },
      ),
    );
  },
  async "grpc-js, grpc-js"(work, options, between = direct) {
    const [outer, inner] = options.map((one) => createGrpcServerInterceptor(one));
    const onReceiveMetadata = (metadata, next) => between(() => next(metadata));
    const middle = (_, call) =>
      new ServerInterceptingCall(call, { start: (next) => next({ onReceiveMetadata }) });
    return overRpc(
      (
        await serveGrpc(
          everyGrpcKind(() => work()),
          [outer, middle, inner],
        )
      ).url,
    );
  },
};
