import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { createConnectTransport, Http2SessionManager } from "@connectrpc/connect-node";
import {
  afterFunc,
  all,
  background,
  callOptions,
  createClientInterceptor,
  withBaggage,
  withRequestId,
  withTimeout,
  withTraceId,
} from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { seededRandom } from "../../bench/support/random.js";
import { startWorker } from "../../bench/support/worker.js";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { KINDS, streamOf } from "../support/calls.js";
import { faults, leftovers, NO_IDLE_TIMER, watchContext } from "./watch.js";

const BATCHES = 10;
const WIDTH = 24;
const FAULTS = [
  "slow",
  "deaf",
  "late",
  "crash",
  "refuse",
  "cancel",
  "stall",
  "hurry",
  ...Array(12).fill("none"),
];
/** What compiled code and caches may still add after the first half of the run. */
const HEAP_SLACK = 2 ** 21;

const startHop = (config) => startWorker(new URL("hop.ts", import.meta.url), config);

export async function mixedCalls(total, seed) {
  const random = seededRandom(seed);
  const below = (n) => Math.floor(random() * n);
  const hops = [];
  for (let index = 2; index >= 0; index--)
    hops[index] = await startHop({ index, baseUrl: hops[index + 1]?.url });
  const baseUrl = hops[0].url;
  const sessionManager = new Http2SessionManager(baseUrl, NO_IDLE_TIMER);
  const unsettled = new Set();
  const codes = {};
  const onCallEnd = ({ requestId }) =>
    unsettled.delete(requestId) || faults.push(`${requestId} ended twice`);
  const interceptors = [createClientInterceptor({ telemetry: openTelemetry(), onCallEnd })];
  const client = createClient(
    ProbeService,
    createConnectTransport({ baseUrl, httpVersion: "2", sessionManager, interceptors }),
  );

  function plan(number) {
    const fault = FAULTS[below(FAULTS.length)];
    const size =
      fault === "stall"
        ? { messages: 12, padding: 20_000 }
        : { messages: 1 + below(4), padding: 0 };
    const timeoutMs = { none: 5000, hurry: random() * 60 }[fault] ?? 20 + random() * 400;
    return {
      id: `${number + 1}`.padStart(32, "0"),
      kind: KINDS[below(4)],
      fault,
      at: below(3),
      ms: below(300),
      timeoutMs,
      ...size,
    };
  }

  async function send(order) {
    const { id, kind, fault, ms, timeoutMs } = order;
    const ids = withBaggage(withTraceId(withRequestId(background(), id), id), "id", id);
    using ctx = withTimeout(ids, timeoutMs);
    watchContext(ctx);
    if (fault === "cancel") afterFunc(withTimeout(ctx, ms / 3), ctx.cancel);
    const request = { text: JSON.stringify(order) };
    unsettled.add(id);
    let code = "OK";
    try {
      const result = client[kind](
        kind === "bidi" || kind === "clientStream" ? streamOf(request) : request,
        callOptions(ctx),
      );
      let got = 0;
      for await (const { text } of Symbol.asyncIterator in result ? result : [await result]) {
        if (text.trim() !== id) faults.push(`call ${id} got the answer of ${text.trim()}`);
        if (fault === "stall") await ctx.done;
        got++;
      }
      if (got !== (Symbol.asyncIterator in result ? order.messages : 1))
        faults.push(`call ${id} was OK, but cut short`);
    } catch (error) {
      if (!(error instanceof ConnectError)) throw error;
      const theirs = error.metadata.get("x-request-id");
      if (theirs && theirs !== id) faults.push(`call ${id} got the error of ${theirs}`);
      code = Code[error.code];
    }
    codes[code] = (codes[code] ?? 0) + 1;
  }

  async function restartMiddle() {
    await hops[1].kill();
    hops[1] = await startHop({
      index: 1,
      port: Number(new URL(hops[1].url).port),
      baseUrl: hops[2].url,
    });
  }

  /** Waits until no process has anything left, and gives their heaps. */
  async function settle() {
    sessionManager.abort();
    const patience = withTimeout(background(), 20_000);
    for (;;) {
      const reports = await Promise.all([leftovers(), ...hops.map((hop) => hop.ask("report"))]);
      assert.deepEqual(reports.flatMap((report) => report.faults).slice(0, 5), []);
      const left = [{ unsettled: unsettled.size }, ...reports.map((report) => report.left)];
      if (left.flatMap(Object.values).every((count) => count === 0))
        return reports.map(({ heap }) => heap);
      assert.ok(!patience.err, `left behind: ${JSON.stringify(left)}`);
      await setTimeout(100);
    }
  }

  const heaps = [];
  try {
    const size = Math.ceil(total / BATCHES);
    for (let batch = 0; batch < BATCHES; batch++) {
      const orders = Array.from({ length: size }, (_, i) => plan(batch * size + i));
      const tasks = orders.map((order) => () => send(order));
      const victim = below(3);
      tasks.splice(below(size), 0, batch === 1 ? restartMiddle : () => hops[victim].ask("cut"));
      await all(background(), tasks.splice(0), { limit: WIDTH });
      heaps.push(await settle());
      console.log(
        `${(batch + 1) * size} calls; heaps in MB: ${heaps
          .at(-1)
          .map((heap) => (heap / 1e6).toFixed(1))
          .join(" ")}`,
      );
    }
  } finally {
    await Promise.all(hops.map((hop) => hop.kill()));
  }
  console.log(codes);
  for (const code of [
    "OK",
    "Canceled",
    "DeadlineExceeded",
    "Internal",
    "NotFound",
    "Unavailable",
  ]) {
    assert.ok(codes[code] > 0, `no call ended with ${code}`);
  }
  heaps.at(-1).forEach((heap, i) => {
    const growth = heap - heaps[BATCHES / 2][i];
    assert.ok(growth < HEAP_SLACK, `the heap of process ${i} grew by ${growth} bytes`);
  });
}
