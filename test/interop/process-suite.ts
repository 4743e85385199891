import { once } from "node:events";
import http2 from "node:http2";
import { Code } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import {
  background,
  createClientInterceptor,
  createServerInterceptor,
  current,
  withCancel,
} from "connectrpc-context";
import { createShutdown } from "connectrpc-context/node";
import { describe, expect, onTestFinished, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { call, codeOf, deferred, everyKind, forever } from "../support/calls.js";
import { isListening } from "../support/free-port.js";
import { chainThrough, kindOf, METHODS } from "../support/peer-suite.js";
import { dial } from "../support/servers.js";
import { start } from "./programs.js";

const portOf = (url) => Number(new URL(url).port);

/** Tests a peer whose server and caller are processes that can be killed and restarted. */
export function testPeerProcess(peer, wire) {
  describe.each(METHODS)("%s", (method) => {
    const order = (url, text) => ({ url, method, text, timeoutMs: 60_000, headers: {} });

    test("its killed server is Unavailable through a hop, and its replacement is found", async () => {
      const { send, reports, records, callee } = await chainThrough(peer, wire, method);
      const { result } = send("hang");
      await expect.poll(() => reports).toHaveLength(1);
      await callee.kill();
      expect((await result).code).toBe(Code.Unavailable);
      expect(records).toMatchObject([{ code: "unavailable" }]);
      await peer.serve(() => {}, portOf(callee.url));
      expect(await send("again").result).toMatchObject({ code: 0, message: "again" });
    });

    test("its killed caller cancels every hop", async () => {
      const { send, reports, records, caller } = await chainThrough(peer, wire, method);
      send("hang");
      await expect.poll(() => reports).toHaveLength(1);
      await caller.kill();
      await expect.poll(() => reports[1]).toBe("ended");
      expect(records).toMatchObject([{ code: "canceled" }]);
    });

    test("it hears Unavailable from a hop that is killed, and its server sees the call end", async () => {
      const reports = [];
      const { url } = await peer.serve((report) => reports.push(report));
      const script = ["test/interop/peers/hop.ts", url, wire ?? "grpc"];
      const hop = await start([process.execPath, "--import", "tsx", ...script]);
      const { result } = (await peer.caller()).call(order(hop.first, "hang"));
      await expect.poll(() => reports).toHaveLength(1);
      await hop.kill();
      expect((await result).code).toBe(Code.Unavailable);
      await expect.poll(() => reports[1]).toBe("ended");
    });

    test("the graceful restart of its server loses no call", async () => {
      const [before, after] = [[], []];
      const old = await peer.serve((report) => before.push(report));
      const client = dial(old.url, [createClientInterceptor()], wire);
      const send = (text) => call(client, kindOf(method), { timeoutMs: 60_000 }, text);
      const held = send("hold");
      await expect.poll(() => before).toHaveLength(1);
      old.stop();
      await expect.poll(() => isListening(portOf(old.url))).toBe(false);
      await peer.serve((report) => after.push(report), portOf(old.url));
      expect(await send("during")).toBe("during");
      old.release();
      expect([await held, await codeOf(send("after"))]).toEqual(["hold", "OK"]);
      // The old server may still take the second call, before its GOAWAY has come.
      await expect.poll(() => before.length + after.length).toBe(3);
      expect(after).not.toEqual([]);
    });

    test("a graceful restart loses none of its calls, and one past the grace period is Unavailable", async () => {
      const [released, ran] = [deferred(), []];
      async function serving(name, port = 0) {
        const base = withCancel(background());
        const work = (_, text) => {
          ran.push(`${name} ${text}`);
          return { hold: () => released, hang: () => current().done.then(forever) }[text]?.();
        };
        const server = http2.createServer(
          connectNodeAdapter({
            routes: (router) => router.service(ProbeService, everyKind(work)),
            interceptors: [createServerInterceptor({ base })],
          }),
        );
        const shutDown = createShutdown(server, { base });
        onTestFinished(() => shutDown(0));
        await once(server.listen(port, "127.0.0.1"), "listening");
        return { shutDown, url: `http://127.0.0.1:${server.address().port}` };
      }
      const [old, caller] = [await serving("old"), await peer.caller()];
      const send = (text) => caller.call(order(old.url, text)).result.then(({ code }) => code);
      const [held, hung] = [send("hold"), send("hang")];
      await expect.poll(() => ran).toHaveLength(2);
      void old.shutDown(60_000);
      await serving("new", portOf(old.url));
      expect(await send("during")).toBe(0);
      released.resolve();
      expect(await held).toBe(0);
      await old.shutDown(0);
      expect([await hung, await send("after")]).toEqual([Code.Unavailable, 0]);
      expect(ran.sort()).toEqual(["new after", "new during", "old hang", "old hold"]);
    });
  });
}
