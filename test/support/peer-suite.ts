// A peer is another RPC library, as server and as caller.
//
// `peer.serve(report)` gives a `url`. For each call it reports `{ leftMs, headers }`. It fails the
// text "fail" with NotFound "gone". For "hang" it waits until the call is over, and then reports
// "ended". It echoes any other text; a program does so for "hold" once it is released.
//
// `peer.caller()` gives `call({ url, method, text, timeoutMs, headers })`. That gives `cancel` and a
// `result`, a promise of `{ code, message, requestIds }`, where the message of a success is its text.
import { Code } from "@connectrpc/connect";
import { createClientInterceptor, current } from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { call, everyKind } from "./calls.js";
import { manualClock, until } from "./clock.js";
import { SPAN_ID, TRACE_ID, TRACEPARENT } from "./observe.js";
import { dial, hop } from "./servers.js";

const HEADERS = { "x-request-id": "id", traceparent: TRACEPARENT, baggage: "a=1" };

export const METHODS = ["Unary", "ServerStream"];
export const kindOf = (method) => method[0].toLowerCase() + method.slice(1);

/** A chain of the peer's caller, a hop with this library, and the peer's server. */
export async function chainThrough(peer, wire, method, server) {
  const [reports, records, contexts] = [[], [], []];
  const [callee, caller] = await Promise.all([
    peer.serve((report) => reports.push(report)),
    peer.caller(),
  ]);
  const client = dial(callee.url, [createClientInterceptor()], wire);
  const work = (_, text) => contexts.push(current()) && call(client, kindOf(method), {}, text);
  const { url } = await hop(everyKind(work), {
    server: { onCallEnd: (record) => records.push(record), ...server },
  });
  const send = (text, timeoutMs = 60_000) =>
    caller.call({ url, method, text, timeoutMs, headers: HEADERS });
  return { reports, records, contexts, send, callee, caller };
}

export function testPeer(peer, wire) {
  describe.each(METHODS)("%s", (method) => {
    const chain = (server) => chainThrough(peer, wire, method, server);

    test("the deadline and the IDs go through, and the request ID comes back", async () => {
      const { send, reports } = await chain();
      expect(await send("hello").result).toEqual({ code: 0, message: "hello", requestIds: ["id"] });
      await expect.poll(() => reports).toHaveLength(1);
      const traceparent = expect.stringMatching(`^00-${TRACE_ID}-(?!${SPAN_ID}).{16}-01$`);
      expect(reports[0].headers).toMatchObject({ ...HEADERS, traceparent });
      // Some peers round a timeout up, to three digits.
      expect(reports[0].leftMs).toBeLessThan(60_300);
      expect(reports[0].leftMs).toBeGreaterThan(40_000);
    });

    test("a status comes back", async () => {
      const { send } = await chain();
      expect(await send("fail").result).toEqual({
        code: Code.NotFound,
        message: "gone",
        requestIds: ["id"],
      });
    });

    test("the caller's deadline ends every hop", async () => {
      const { send, reports, contexts } = await chain();
      // A peer's clock cannot be held, so the timeout grows until the call has reached the server.
      for (let ms = 100; reports.length === 0; ms *= 2) {
        expect((await send("hang", ms).result).code).toBe(Code.DeadlineExceeded);
      }
      await expect.poll(() => reports).toContain("ended");
      await Promise.all(contexts.map((ctx) => ctx.done));
    });

    test("the hop's own limit is DeadlineExceeded to the caller", async () => {
      const { send, reports, records } = await chain({ maxTimeoutMs: 30_000 });
      const clock = manualClock();
      const { result } = send("hang");
      await until(() => reports.length === 1);
      await clock.advance(30_000);
      expect((await result).code).toBe(Code.DeadlineExceeded);
      expect(records).toMatchObject([{ code: "deadline_exceeded" }]);
    });

    test("the caller's cancellation ends every hop", async () => {
      const { send, reports, records } = await chain();
      const { cancel, result } = send("hang");
      await expect.poll(() => reports).toHaveLength(1);
      cancel();
      expect((await result).code).toBe(Code.Canceled);
      await expect.poll(() => reports[1]).toBe("ended");
      expect(records).toMatchObject([{ code: "canceled" }]);
    });
  });
}
