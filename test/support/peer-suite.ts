import { Code } from "@connectrpc/connect";
import { createClientInterceptor, current } from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { call, everyKind } from "./calls.js";
import { SPAN_ID, TRACE_ID, TRACEPARENT } from "./observe.js";
import { dial, hop } from "./servers.js";

const HEADERS = { "x-request-id": "id", traceparent: TRACEPARENT, baggage: "a=1" };

/**
 * Tests a chain of the peer's client, a hop with this library, and the peer's server.
 *
 * `peer.serve(report)` gives a URL. For each call it reports `{ leftMs, headers }`. It fails the
 * text "fail" with NotFound "gone", and echoes any other but "hang", for which it waits until the
 * call is over and then reports "ended".
 *
 * `peer.call({ url, method, text, timeoutMs, headers })` gives `cancel` and a `result`, a promise
 * of `{ code, message, requestIds }`, where the message of a success is its text.
 */
export function testPeer(peer) {
  describe.each(["Unary", "ServerStream"])("%s", (method) => {
    const kind = method[0].toLowerCase() + method.slice(1);

    async function chain(server) {
      const [reports, records, contexts] = [[], [], []];
      const callee = dial(await peer.serve((report) => reports.push(report)), [
        createClientInterceptor(),
      ]);
      const work = (_, text) => contexts.push(current()) && call(callee, kind, {}, text);
      const { url } = await hop(everyKind(work), {
        server: { onCallEnd: (record) => records.push(record), ...server },
      });
      const send = (text, timeoutMs = 9000) =>
        peer.call({ url, method, text, timeoutMs, headers: HEADERS });
      return { reports, records, contexts, send };
    }

    test("the deadline and the IDs go through, and the request ID comes back", async () => {
      const { send, reports } = await chain();
      expect(await (await send("hello")).result).toEqual({
        code: 0,
        message: "hello",
        requestIds: ["id"],
      });
      await expect.poll(() => reports).toHaveLength(1);
      const traceparent = expect.stringMatching(`^00-${TRACE_ID}-(?!${SPAN_ID}).{16}-01$`);
      expect(reports[0].headers).toMatchObject({ ...HEADERS, traceparent });
      // Some peers round a timeout up, to three digits.
      expect(reports[0].leftMs).toBeLessThan(9020);
      expect(reports[0].leftMs).toBeGreaterThan(6000);
    });

    test("a status comes back", async () => {
      const { send } = await chain();
      expect(await (await send("fail")).result).toEqual({
        code: Code.NotFound,
        message: "gone",
        requestIds: ["id"],
      });
    });

    test("the caller's deadline ends every hop", async () => {
      const { send, reports, contexts } = await chain();
      expect((await (await send("hang", 500)).result).code).toBe(Code.DeadlineExceeded);
      await expect.poll(() => reports[1]).toBe("ended");
      await contexts[0].done;
    });

    test("the hop's own limit is DeadlineExceeded to the caller", async () => {
      const { send, records } = await chain({ maxTimeoutMs: 200 });
      expect((await (await send("hang")).result).code).toBe(Code.DeadlineExceeded);
      expect(records).toMatchObject([{ code: "deadline_exceeded" }]);
    });

    test("the caller's cancellation ends every hop", async () => {
      const { send, reports, records } = await chain();
      const { cancel, result } = await send("hang", 60_000);
      await expect.poll(() => reports).toHaveLength(1);
      cancel();
      expect((await result).code).toBe(Code.Canceled);
      await expect.poll(() => reports[1]).toBe("ended");
      expect(records).toMatchObject([{ code: "canceled" }]);
    });
  });
}
