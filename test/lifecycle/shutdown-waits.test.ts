// Within its grace period, a shutdown waits for each request and for all that it has left running.

import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import net from "node:net";
import { setImmediate } from "node:timers/promises";
import { Code, ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { getRequestListener } from "@hono/node-server";
import {
  background,
  callOptions,
  contextHandler,
  contextOf,
  createBackgroundTasks,
  createClientInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  run,
  shield,
  withCancel,
  withoutCancel,
} from "connectrpc-context";
import { contextMiddleware, createShutdown } from "connectrpc-context/node";
import express from "express";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { call, deferred, everyKind, stuck } from "../support/calls.js";
import { until } from "../support/clock.js";
import { dial, hop, listen } from "../support/servers.js";

const GRACE_MS = 600_000;

const adapterFor = (work, options) =>
  connectNodeAdapter({
    routes: (router) =>
      router.service(
        ProbeService,
        everyKind((hctx) => work(contextOf(hctx))),
      ),
    interceptors: [createServerInterceptor(options)],
  });
const overRpc = (wire, kind) => (url, signal) => call(dial(url, [], wire), kind, { signal });
const overHttp = (url, signal) => fetch(url, { signal }).then((response) => response.text());

/** Each gives a server for `work(ctx)`, and the means to call it. */
const CARRIERS = {
  "Connect on HTTP/2": (work, options) => [
    http2.createServer(adapterFor(work, options)),
    overRpc("grpc/2", "unary"),
  ],
  "a stream on HTTP/1.1": (work, options) => [
    http.createServer(adapterFor(work, options)),
    overRpc("connect/1.1", "serverStream"),
  ],
  "Connect with ambient: false": (work, options) => [
    http2.createServer(adapterFor((ctx) => run(ctx, work), { ...options, ambient: false })),
    overRpc("connect/2", "get"),
  ],
  "Connect behind the middleware": (work, options) => [
    http.createServer(express().use(contextMiddleware(), adapterFor(work, options))),
    overRpc("connect/1.1", "unary"),
  ],
  Express: (work, options) => [
    http.createServer(
      express().use(contextMiddleware(options), async (_, res) => res.end(await work())),
    ),
    overHttp,
  ],
  contextHandler(work, options) {
    const handler = contextHandler(async () => new Response(await work()), options);
    return [
      http.createServer(getRequestListener(handler, { overrideGlobalObjects: false })),
      overHttp,
    ];
  },
};

/** Each is a handler that has `step` done, and that answers or is cut before that. */
const PROGRAMS = {
  "an unawaited call": { start: ({ ask }) => void ask() },
  "two in turn": { start: ({ ask, quick }) => void quick().then(ask) },
  "a retried one": { start: ({ retried }) => void retried() },
  "a detached one": { start: ({ ask }) => void ask(callOptions(withoutCancel(current()))) },
  "a shield": { start: ({ step }) => void shield(step) },
  "a task": { start: ({ step }) => createBackgroundTasks().start(step) },
  "a write that ignores its context": { isCut: true, start: ({ step }) => step() },
  "an undo step that starts a task": {
    isCut: true,
    start: ({ step, tasks, quick }) =>
      current()
        .done.then(step)
        .then(() => tasks.start(quick)),
  },
};

describe.each(Object.entries(CARRIERS))("on %s", (_, carrier) => {
  test.each(Object.entries(PROGRAMS))("it waits for %s", async (_, { start, isCut }) => {
    const ways = isCut ? ["the caller leaves", "maxTimeoutMs passes"] : ["it answers"];
    for (const [way, hasBase] of ways.flatMap((way) => [
      [way, true],
      [way, false],
    ])) {
      const [events, gate, entered, caller] = [[], deferred(), deferred(), new AbortController()];
      const step = () => gate.then(() => void events.push("done"));
      const callee = await hop(
        everyKind((_, text) => (text ? undefined : step())),
        { interceptors: [] },
      );
      const flaky = (next) => (req) =>
        req.header.has("grpc-previous-rpc-attempts")
          ? next(req)
          : Promise.reject(new ConnectError("", Code.Unavailable));
      const retrying = callee.clientWith(
        createRetryInterceptor(),
        createClientInterceptor(),
        flaky,
      );
      const tasks = createBackgroundTasks();
      const means = {
        step,
        tasks,
        ask: (options) => callee.client.unary({}, options),
        quick: () => callee.client.unary({ text: "quick" }),
        retried: () => retrying.get({}),
      };
      async function work() {
        entered.resolve(current());
        await start(means);
        events.push("returned");
      }
      const base = hasBase ? withCancel(background()) : undefined;
      const maxTimeoutMs = way === "maxTimeoutMs passes" ? 200 : undefined;
      const [server, send] = carrier(work, { base, maxTimeoutMs });
      const shutDown = createShutdown(server, { base, tasks });
      send(await listen(server), caller.signal).catch(() => {});
      const { done } = await entered;
      if (way === "the caller leaves") caller.abort();
      await done;

      const stopped = shutDown(GRACE_MS).then(() => events.push("stopped"));
      // Time for a shutdown that does not wait to be seen.
      for (let count = 0; count < 8; count++) await means.quick();
      gate.resolve();
      await stopped;
      expect([way, events.toSorted(), events.at(-1)]).toEqual([
        way,
        ["done", "returned", "stopped"],
        "stopped",
      ]);
    }
  });
});

test("it does not wait for the handlers of another server", async () => {
  const { entered, work } = stuck();
  (await hop(everyKind(work))).plain.unary({}).catch(() => {});
  const server = http.createServer();
  const shutDown = createShutdown(server);
  await Promise.all([entered, listen(server)]);
  await shutDown(GRACE_MS);
  expect((await entered).err).toBeUndefined();
});

test("a handler does not see the header by which its server is known", async () => {
  const work = ({ requestHeader }) => [...requestHeader.keys()].join();
  const routes = (router) => router.service(ProbeService, everyKind(work));
  const server = http2.createServer(
    connectNodeAdapter({ routes, interceptors: [createServerInterceptor()] }),
  );
  createShutdown(server);
  expect(await call(dial(await listen(server)), "unary")).not.toContain("connectrpc-context");
});

test("a request that has begun to arrive is answered as under Node's own close", async () => {
  const REQUEST = `POST /${ProbeService.typeName}/Unary HTTP/1.1\r\nhost: a\r\ncontent-type: application/json\r\ncontent-length: 2\r\n\r\n{}`;
  async function statusOf(isOurs, { sent, isReused }) {
    const base = withCancel(background());
    const server = http.createServer(adapterFor(() => "served", { base }));
    const shutDown = isOurs ? createShutdown(server, { base }) : () => server.close();
    const socket = net.connect(new URL(await listen(server)).port, "127.0.0.1").setNoDelay();
    const [accepted] = await once(server, "connection");
    if (isReused) await once(socket.write(REQUEST) && socket, "data");
    const before = accepted.bytesRead;
    socket.pause().write(REQUEST.slice(0, sent));
    await until(() => accepted.bytesRead === before + sent);
    const stopped = shutDown(GRACE_MS);
    for (let turn = 0; turn < 20; turn++) await setImmediate();
    socket.write(REQUEST.slice(sent));
    const [answer] = await once(socket.resume(), "data");
    socket.destroy();
    await stopped;
    return `${answer}`.split("\r", 1)[0];
  }
  const plans = fc.record({
    sent: fc.integer({ min: 1, max: REQUEST.length }),
    isReused: fc.boolean(),
  });
  const property = fc.asyncProperty(plans, async (plan) => {
    expect([await statusOf(true, plan), await statusOf(false, plan)]).toEqual(
      Array(2).fill("HTTP/1.1 200 OK"),
    );
  });
  await fc.assert(property, { seed: 39, numRuns: 40, endOnFailure: true });
});
