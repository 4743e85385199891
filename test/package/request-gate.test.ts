import { readFileSync } from "node:fs";
import { transformSync } from "esbuild";
import { expect, test } from "vitest";
import { writeInto } from "../support/doc-blocks.js";
import { folder, sh, tarball } from "./packed.js";

const PROGRAM = `
import { once } from "node:events";
import { createServer } from "node:http";
import { Code, ConnectError, createClient, createContextKey } from "@connectrpc/connect";
import { connectNodeAdapter, createConnectTransport } from "@connectrpc/connect-node";
import { background, contextOf, createServerInterceptor, current } from "connectrpc-context";
import { recordArrival } from "connectrpc-context/node";
import { ProbeService } from "./probe_pb.js";

const kUser = createContextKey();
const clock = performance.now.bind(performance);
let skippedMs = 0;
performance.now = () => clock() + skippedMs;

async function observe(contextValues) {
  const seen = { records: [] };
  const adapter = connectNodeAdapter({
    contextValues,
    interceptors: [
      createServerInterceptor({ maxTimeoutMs: 600_000, onCallEnd: ({ code }) => seen.records.push(code) }),
    ],
    async requestGate(handler) {
      seen.isBackground = current() === background();
      seen.contextOf = await Promise.resolve(handler).then(contextOf).catch(() => "throws");
      if (handler.requestHeader.has("x-deny")) throw new ConnectError("", Code.Unauthenticated);
      handler.values.set(kUser, "u1");
      skippedMs += 60_000;
    },
    routes: (router) =>
      router.rpc(ProbeService.method.unary, () => {
        seen.user = current().value(kUser);
        seen.minutesLeft = Math.round(current().remainingMs() / 60_000);
        return {};
      }),
  });
  const server = createServer(adapter).listen(0, "127.0.0.1");
  await once(server, "listening");
  const baseUrl = "http://127.0.0.1:" + server.address().port;
  const client = createClient(ProbeService, createConnectTransport({ baseUrl, httpVersion: "1.1" }));
  await client.unary({});
  const error = await client.unary({}, { headers: { "x-deny": "1" } }).catch((error) => error);
  server.close().closeAllConnections();
  return { ...seen, denied: [Code[error.code], error.metadata.get("x-request-id")] };
}
console.log(JSON.stringify([await observe(undefined), await observe(recordArrival)]));
`;

test("Connect's requestGate runs before a call has a context", () => {
  const cwd = folder();
  const schema = transformSync(readFileSync("gen/probe/v1/probe_pb.ts", "utf8"), { loader: "ts" });
  writeInto(cwd, "package.json", '{ "type": "module" }');
  writeInto(cwd, "probe_pb.js", schema.code);
  writeInto(cwd, "main.js", PROGRAM);
  sh(`npm install ${tarball} @connectrpc/connect@2.3 @connectrpc/connect-node@2.3`, cwd);
  const common = {
    isBackground: true,
    contextOf: "throws",
    user: "u1",
    records: ["ok"],
    denied: ["Unauthenticated", null],
  };
  expect(JSON.parse(sh("node main.js", cwd))).toEqual([
    { ...common, minutesLeft: 10 },
    { ...common, minutesLeft: 9 },
  ]);
});
