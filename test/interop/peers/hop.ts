// A hop with this library in a process of its own, to be killed. Usage: hop.ts <callee> <protocol>
import http2 from "node:http2";
import { createClient } from "@connectrpc/connect";
import {
  connectNodeAdapter,
  createConnectTransport,
  createGrpcTransport,
} from "@connectrpc/connect-node";
import { createClientInterceptor, createServerInterceptor } from "connectrpc-context";
import { listenOnLoopback } from "../../../bench/support/worker.js";
import { ProbeService } from "../../../gen/probe/v1/probe_pb.js";

const [baseUrl, protocol] = process.argv.slice(2);
const createTransport = protocol.startsWith("grpc") ? createGrpcTransport : createConnectTransport;
const interceptors = [createClientInterceptor()];
const next = createClient(
  ProbeService,
  createTransport({ baseUrl, httpVersion: "2", interceptors }),
);
const adapter = connectNodeAdapter({
  interceptors: [createServerInterceptor()],
  routes: (router) =>
    router.service(ProbeService, {
      unary: (request) => next.unary(request),
      serverStream: (request) => next.serverStream(request),
    }),
});
console.log(JSON.stringify(await listenOnLoopback(http2.createServer(adapter))));
process.stdin.on("end", () => process.exit()).resume();
