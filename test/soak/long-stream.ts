// A worker that echoes one long stream to itself, and answers with how much its heap grew.
import http2 from "node:http2";
import { createClient } from "@connectrpc/connect";
import { connectNodeAdapter, createGrpcTransport } from "@connectrpc/connect-node";
import {
  background,
  callOptions,
  createClientInterceptor,
  createServerInterceptor,
  withTimeout,
} from "connectrpc-context";
import { listenOnLoopback, serveCommands, workerConfig } from "../../bench/support/worker.js";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { deferred } from "../support/calls.js";
import { heapUsed } from "./watch.js";

const WINDOW = 500;
const { library } = workerConfig();
const maybe = (create) => (library ? [create()] : []);

async function* bidi(requests) {
  for await (const { text } of requests) yield { text };
}

const routes = (router) => router.service(ProbeService, { bidi });
const adapter = connectNodeAdapter({ routes, interceptors: maybe(createServerInterceptor) });
const baseUrl = await listenOnLoopback(http2.createServer(adapter));
const client = createClient(
  ProbeService,
  createGrpcTransport({ baseUrl, interceptors: maybe(createClientInterceptor) }),
);

serveCommands(baseUrl, async (total) => {
  // The sender waits after each window, so that the heap is read with nothing in a buffer.
  let echoed;
  const heaps = [];
  async function* requests() {
    for (let sent = 0; sent < total; sent += WINDOW) {
      echoed = deferred();
      for (let i = 0; i < WINDOW; i++) yield { text: "hello" };
      await echoed;
      if (heaps.length === 0 && sent >= total / 5) heaps.push(await heapUsed());
    }
    heaps.push(await heapUsed());
  }
  let count = 0;
  for await (const _ of client.bidi(
    requests(),
    callOptions(withTimeout(background(), 1_800_000)),
  )) {
    if (++count % WINDOW === 0) echoed.resolve();
  }
  return { count, growth: heaps[1] - heaps[0] };
});
