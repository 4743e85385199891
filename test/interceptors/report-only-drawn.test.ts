// Services drawn at random, each run with no library, under `enforce: false`, and enforced.
import http from "node:http";
import { Code, ConnectError } from "@connectrpc/connect";
import {
  contextHandler,
  createAdmissionInterceptor,
  createBackgroundTasks,
  createClientInterceptor,
  createServerInterceptor,
} from "connectrpc-context";
import { createGrpcServerInterceptor } from "connectrpc-context/grpc-js";
import { contextMiddleware } from "connectrpc-context/node";
import fc from "fast-check";
import { expect, test } from "vitest";
import { call, codeOf, deferred, everyKind, KINDS, timeoutHeader } from "../support/calls.js";
import { manualClock, until } from "../support/clock.js";
import { callGrpc, dialGrpc, everyGrpcKind, serveGrpc } from "../support/grpc-js.js";
import { captureLog } from "../support/observe.js";
import { hop, listen } from "../support/servers.js";

// No two events fall together: steps end at whole hundreds, and each other kind has its own offset.
const time = (offset) => fc.integer({ min: 1, max: 8 }).map((hundreds) => hundreds * 100 + offset);
const maybe = (value, freq = 2) => fc.option(value, { nil: undefined, freq });
const SERVICE = fc.record({
  kind: fc.constantFrom(...KINDS),
  timeoutMs: maybe(time(50)),
  leavesAt: maybe(time(70)),
  limits: fc.record({
    maxTimeoutMs: maybe(time(50)),
    defaultTimeoutMs: maybe(time(50)),
    minTimeoutMs: fc.constantFrom(undefined, undefined, () => 300),
  }),
  reserveMs: fc.constantFrom(0, 120),
  hasAdmission: fc.boolean(),
  steps: fc.array(
    fc.record({
      does: fc.constantFrom("wait", "call", "call", "unawaited", "task"),
      kind: fc.constantFrom(...KINDS),
      ms: fc.constantFrom(100, 200, 400),
    }),
    { maxLength: 4 },
  ),
  fails: fc.constantFrom(false, false, true),
});

const delay = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const headerOf = ({ timeoutMs }) => (timeoutMs ? timeoutHeader("grpc", timeoutMs) : {});
const answerOf = async (response) => `${(await response).status} ${await (await response).text()}`;

/** Each serves `work`, with the library if it has `options`. `work` gets a test of whether the call is over. */
const CARRIERS = {
  async Connect(service, work, options) {
    const admission = service.hasAdmission ? [createAdmissionInterceptor()] : [];
    const interceptors = options ? [createServerInterceptor(options), ...admission] : [];
    const impl = everyKind(({ signal }) => work(() => signal.aborted));
    const { plain } = await hop(impl, { interceptors });
    return (signal) => call(plain, service.kind, { ...headerOf(service), signal });
  },
  async "grpc-js"({ kind, timeoutMs }, work, options) {
    const impl = everyGrpcKind((served) =>
      work(() => served.cancelled).catch(({ code }) => Promise.reject({ code })),
    );
    const { url } = await serveGrpc(impl, options ? [createGrpcServerInterceptor(options)] : []);
    const client = dialGrpc(url, []);
    return (signal) => callGrpc(client, kind, { timeoutMs, signal });
  },
  async contextMiddleware(service, work, options) {
    const around = options ? contextMiddleware(options) : (_req, _res, next) => next();
    async function framework(req, res) {
      try {
        await around(req, res, async () => res.end(await work(() => res.closed)));
      } catch (error) {
        res.writeHead(418).end(error.message);
      }
    }
    const url = await listen(http.createServer(framework));
    return (signal) =>
      new Promise((resolve, reject) => {
        const read = async (res) => resolve(`${res.statusCode} ${await res.toArray()}`);
        http.get(url, { ...headerOf(service), signal }, read).on("error", reject);
      });
  },
  contextHandler(service, work, options) {
    const route = async ({ signal }) => new Response(await work(() => signal.aborted));
    const handle = options ? contextHandler(route, options) : route;
    return (signal) =>
      answerOf(handle(new Request("http://127.0.0.1", { ...headerOf(service), signal })));
  },
};

/** Runs `service`, with no library if `enforce` is undefined. */
async function outcomeOf(serve, service, enforce, clock) {
  const hasLibrary = enforce !== undefined;
  const [entered, records, results, onTheirWay] = [deferred(), {}, {}, new Set()];
  const callee = await hop(
    everyKind(
      (_, index) => onTheirWay.delete(index) && delay(service.steps[index].ms - 7).then(() => ""),
    ),
    { wire: "memory" },
  );
  const tasks = hasLibrary ? createBackgroundTasks() : { start: (task) => task() };
  let isDone = false;

  // A failed call does not shorten a step, so that the three runs have one timeline.
  async function work(isOver) {
    entered.resolve(isOver);
    for (const [index, { does, kind, ms }] of service.steps.entries()) {
      const onCallEnd = (record) => Object.assign(records, { [index]: record });
      const ours = createClientInterceptor({ reserveMs: service.reserveMs, onCallEnd });
      const client = hasLibrary ? callee.clientWith(ours) : callee.plain;
      const send = async () => {
        onTheirWay.add(`${index}`);
        results[index] = await codeOf(call(client, kind, {}, `${index}`));
        onTheirWay.delete(`${index}`);
      };
      if (does === "task") tasks.start(send);
      else if (does !== "wait") void send();
      if (does === "wait" || does === "call") await delay(ms);
    }
    isDone = true;
    if (service.fails) throw new ConnectError("no such item", Code.NotFound);
    return "done";
  }

  const { logger, lines } = captureLog();
  const onCallEnd = (record) => Object.assign(records, { server: record });
  const options = hasLibrary && { ...service.limits, enforce, logger, onCallEnd };
  const send = await serve(service, work, options);
  const caller = new AbortController();
  const answer = send(caller.signal).catch((error) => `${error.code} ${error.details ?? error}`);
  const isOver = await Promise.race([entered, answer.then(() => () => true)]);
  for (let now = 0; now <= 2000; now += 10) {
    await clock.advance(now && 10);
    await until(() => onTheirWay.size === 0);
    if (isDone) await answer;
    if (isDone && hasLibrary) await until(() => records.server);
    if (!isDone && now === service.leavesAt && !isOver()) {
      caller.abort();
      await until(isOver);
    }
  }
  return { answer: await answer, results, records, lines };
}

const isCut = ({ endReason, code }) => endReason !== "completed" || code === "deadline_exceeded";

test.each(Object.entries(CARRIERS))(
  "on %s, enforce: false changes nothing and reports exactly the cuts",
  async (_, serve) => {
    const clock = manualClock();
    const seen = new Set();
    async function check(service) {
      const alone = await outcomeOf(serve, service, undefined, clock);
      const reported = await outcomeOf(serve, service, false, clock);
      const enforced = await outcomeOf(serve, service, true, clock);
      const timeless = (answer) => answer.replace(/(Deadline exceeded).*/, "$1");
      expect([timeless(reported.answer), reported.results]).toEqual([
        timeless(alone.answer),
        alone.results,
      ]);
      for (const [name, record] of Object.entries(enforced.records)) {
        const { wouldEnd } = reported.records[name];
        expect([name, wouldEnd !== undefined]).toEqual([name, isCut(record)]);
        if (name === "server" && wouldEnd) expect(wouldEnd).toBe(record.endReason);
        seen.add(`${record.side} ${wouldEnd}`);
      }
      const told = reported.lines.filter(({ side }) => side === "server").map(({ msg }) => msg);
      const cut = isCut(enforced.records.server) ? [expect.stringContaining("would have")] : [];
      expect(told).toEqual([...cut, "call ended"]);
    }
    await fc.assert(fc.asyncProperty(SERVICE, check), {
      seed: Number(process.env.SEED ?? 20_261_224),
      numRuns: 60,
      endOnFailure: true,
    });
    expect([...seen].sort()).toEqual([
      ...["canceled", "deadline", "undefined"].map((one) => `client ${one}`),
      ...["canceled", "deadline", "undefined"].map((one) => `server ${one}`),
    ]);
  },
);
