import http from "node:http";
import { join } from "node:path";
import { runInThisContext } from "node:vm";
import { createServerInterceptor, current, getBaggage, getRequestId } from "connectrpc-context";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { WebSocket } from "ws";
import { deferred, everyKind, stuck } from "../support/calls.js";
import { bundleForBrowser, chromiumPages } from "../support/chromium.js";
import { manualClock } from "../support/clock.js";
import { install, scratchFolder } from "../support/scratch.js";
import { listen } from "../support/servers.js";
import { acceptWebSockets } from "../support/web-socket-peer.js";

const folder = scratchFolder();
const openPage = chromiumPages();
let script;

beforeAll(async () => {
  install(folder, "@connectrpc/connect", "@connectrpc/connect-web", "@bufbuild/protobuf");
  const resolveDir = join(folder, "node_modules");
  const setup = (build) =>
    build.onResolve({ filter: /^@(connectrpc|bufbuild)\// }, ({ path, kind, pluginData }) =>
      pluginData ? undefined : build.resolve(path, { kind, resolveDir, pluginData: true }),
    );
  const plugins = [{ name: "the newest Connect", setup }];
  script = await bundleForBrowser("test/interop/web-socket-page.ts", { plugins });
});

/** Each gives the means to make a call, to cancel it, and to move its clock. */
const PLACES = {
  async Chromium() {
    const page = await openPage(script);
    await page.clock.install();
    return {
      stream: (plan) => page.evaluate((plan) => stream(plan), plan),
      cancel: () => page.evaluate(() => cancel()),
      advance: (ms) => page.clock.runFor(ms),
    };
  },
  async Node() {
    // Node 20 has none of its own.
    vi.stubGlobal("WebSocket", globalThis.WebSocket ?? WebSocket);
    runInThisContext(script);
    return { stream, cancel: () => cancel(), advance: manualClock().advance };
  },
};

/** The names that the manual says a server must allow. */
const ALLOWED = ["x-request-id", "traceparent", "tracestate", "baggage"];

async function peer(work) {
  const record = deferred();
  const server = http.createServer();
  const interceptors = [createServerInterceptor({ onCallEnd: record.resolve })];
  const cut = acceptWebSockets(server, everyKind(work), { interceptors, allowed: ALLOWED });
  return { baseUrl: await listen(server), record, cut };
}

const minutes = () => `${Math.round((current().remainingMs() ?? 0) / 60_000)}`;

describe.each(Object.keys(PLACES))("over WebSocket from %s", (place) => {
  describe.each(["clientStream", "bidi"])("%s", (kind) => {
    test("carries the deadline and the IDs, and has a record", async () => {
      const { baseUrl } = await peer(() => [minutes(), getRequestId(), ...getBaggage()].join());
      const { stream } = await PLACES[place]();
      expect(await stream({ baseUrl, kind, leftMs: 600_000 })).toMatchObject({
        text: "10,id,a,b",
        record: { code: "ok", timeoutMs: expect.closeTo(600_000, -4), peer: new URL(baseUrl).host },
      });
    });

    test("has the shortest timeout, and the default only where it has none", async () => {
      const { baseUrl } = await peer(minutes);
      const { stream } = await PLACES[place]();
      const options = { defaultTimeoutMs: 60_000 };
      for (const [plan, text] of [
        [{ timeoutMs: 180_000, options: null }, "3"],
        [{ timeoutMs: 180_000 }, "3"],
        [{ timeoutMs: 180_000, leftMs: 120_000 }, "2"],
        [{ timeoutMs: 180_000, leftMs: 600_000 }, "3"],
        [{ leftMs: 600_000, laterMs: 240_000 }, "4"],
        [{ timeoutMs: 0 }, "0"],
        [{}, "1"],
      ]) {
        expect([plan, (await stream({ baseUrl, kind, options, ...plan })).text]).toEqual([
          plan,
          text,
        ]);
      }
    });

    test.each([
      ["its deadline", { leftMs: 600_000 }, (ends) => ends.advance(600_000), "DeadlineExceeded"],
      [
        "its idle timeout",
        { options: { idleTimeoutMs: 600_000 } },
        (ends) => ends.advance(601_000),
        "DeadlineExceeded",
      ],
      ["a cancel", {}, (ends) => ends.cancel(), "Canceled"],
      ["a broken connection", {}, (ends) => ends.cut(), "Unavailable"],
    ])("ends on both sides for %s", async (_, plan, end, code) => {
      const { work, entered } = stuck();
      const { baseUrl, cut } = await peer(work);
      const ends = await PLACES[place]();
      const result = ends.stream({ baseUrl, kind, ...plan });
      const served = await entered;
      await end({ ...ends, cut });
      await served.done;
      const { record, ...seen } = await result;
      expect([seen.code, record.code.replace("_", "")]).toEqual([code, code.toLowerCase()]);
    });
  });
});
