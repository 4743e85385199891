import http from "node:http";
import { Code } from "@connectrpc/connect";
import { expressConnectMiddleware } from "@connectrpc/connect-express";
import { fastifyConnectPlugin } from "@connectrpc/connect-fastify";
import { createServerInterceptor, current, getRequestId, sleep } from "connectrpc-context";
import { recordArrival } from "connectrpc-context/node";
import express from "express";
import fastify from "fastify";
import { describe, expect, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import {
  call,
  codeOf,
  deferred,
  everyKind,
  forever,
  stuck,
  timeoutHeader,
} from "../support/calls.js";
import { expiring } from "../support/clock.js";
import { dial, listen } from "../support/servers.js";

const underFastify = (config) => async (options) =>
  (await fastify(config).register(fastifyConnectPlugin, options).ready()).server;

describe.each([
  [
    "Express",
    "connect/1.1",
    (options) => http.createServer(express().use(expressConnectMiddleware(options))),
  ],
  ["Fastify", "connect/1.1", underFastify({})],
  ["Fastify", "grpc/2", underFastify({ http2: true })],
])("under %s on %s", (_, wire, createServer) => {
  async function serving(work) {
    const record = deferred();
    const server = await createServer({
      routes: (router) => router.service(ProbeService, everyKind(work)),
      interceptors: [createServerInterceptor({ onCallEnd: record.resolve })],
      contextValues: recordArrival,
    });
    return { record, client: dial(await listen(server), [], wire) };
  }

  describe.each(["unary", "serverStream"])("%s", (kind) => {
    test("has its ID and its peer", async () => {
      const { client, record } = await serving(() => getRequestId());
      expect(await call(client, kind, { headers: { "x-request-id": "id" } })).toBe("id");
      expect((await record).peer).toMatch(/^127\.0\.0\.1:\d+$/);
    });

    test("ends at its deadline", async () => {
      const { work, entered } = stuck();
      const { client } = await serving(work);
      const send = () => call(client, kind, timeoutHeader(wire, 5000));
      expect(await codeOf(expiring(send, entered))).toBe("DeadlineExceeded");
    });

    test("is cancelled by its caller, also with a timeout of over 24.8 days", async () => {
      const entered = deferred();
      const { client } = await serving(() =>
        sleep(current(), 10).then(() => entered.resolve(current()) ?? forever()),
      );
      const caller = new AbortController();
      const headers = { "grpc-timeout": "720H", "connect-timeout-ms": "2592000000" };
      const code = codeOf(call(client, kind, { headers, signal: caller.signal }));
      const ctx = await entered;
      caller.abort();
      await Promise.all([code, ctx.done]);
      expect(ctx.err.code).toBe(Code.Canceled);
    });
  });
});
