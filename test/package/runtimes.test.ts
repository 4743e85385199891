import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import { createRequire } from "node:module";
import net from "node:net";
import { buildSync, transformSync } from "esbuild";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { listen } from "../support/servers.js";
import { pinned, project } from "./packed.js";

let cwd;
beforeAll(() => {
  const started = (serve) => `import { fetch } from "./app.js";\n${serve}`;
  cwd = project(`bun@1 deno@2 miniflare@4 ${pinned("hono", "@connectrpc/connect-web")}`, {
    "package.json": '{ "type": "module" }',
    "app.js": readFileSync("test/package/runtime-app.js", "utf8"),
    "probe_pb.js": transformSync(readFileSync("gen/probe/v1/probe_pb.ts"), { loader: "ts" }).code,
    "bun.js": started(
      'console.log(String(Bun.serve({ hostname: "127.0.0.1", port: 0, fetch }).port));',
    ),
    "deno.js": started(
      'Deno.serve({ hostname: "127.0.0.1", port: 0, onListen: ({ port }) => console.log(String(port)) }, fetch);',
    ),
    "worker.js": started("export default { fetch };"),
  });
});

const command = (name, ...args) =>
  async function start() {
    const env = {
      ...process.env,
      DENO_NO_UPDATE_CHECK: "1",
      DO_NOT_TRACK: "1",
      NO_PROXY: "127.0.0.1",
    };
    // A group of its own, since Deno's launcher starts the real program as a child.
    const options = { cwd, env, detached: true, stdio: ["ignore", "pipe", "inherit"] };
    const child = spawn(`node_modules/.bin/${name}`, args, options);
    const [port] = await once(child.stdout, "data");
    return { url: `http://127.0.0.1:${Number(`${port}`)}`, stop: () => process.kill(-child.pid) };
  };

const worker = (...flags) =>
  async function start() {
    const { outputFiles } = buildSync({
      entryPoints: [`${cwd}/worker.js`],
      bundle: true,
      write: false,
      format: "esm",
      // As Wrangler bundles.
      conditions: ["workerd", "worker", "browser"],
      external: ["node:*"],
    });
    const output = [];
    const { Miniflare } = createRequire(`${cwd}/`)("miniflare");
    const server = new Miniflare({
      cf: false,
      host: "127.0.0.1",
      modules: [{ type: "ESModule", path: "worker.js", contents: outputFiles[0].text }],
      compatibilityDate: "2024-09-23",
      compatibilityFlags: ["enable_request_signal", ...flags],
      unsafeDirectSockets: [{ host: "127.0.0.1" }],
      handleRuntimeStdio(...streams) {
        for (const stream of streams) stream.on("data", (text) => output.push(text));
      },
    });
    const { origin } = await server.unsafeGetDirectURL();
    return { url: origin, output, stop: () => server.dispose() };
  };

const get = (url, headers, signal) =>
  fetch(url, {
    signal,
    headers: { "x-request-id": "id", "accept-encoding": "identity", ...headers },
  });

describe.each([
  ["Bun", command("bun", "bun.js")],
  ["Deno", command("deno", "run", "--allow-net=127.0.0.1", "--allow-env", "deno.js")],
  ["workerd with nodejs_compat", worker("nodejs_compat")],
  ["workerd with nodejs_als", worker("nodejs_als")],
])("%s", (name, start) => {
  let url;
  let stop;
  beforeAll(async () => {
    ({ url, stop } = await start());
  });
  afterAll(() => stop());
  const codeOf = async (id) => (await (await get(`${url}/codes`)).json())[id];

  test("the context lasts past an await, and crosses a hop", async () => {
    const response = await get(`${url}/id`, { "grpc-timeout": "9S" });
    expect([await response.text(), response.headers.get("x-request-id")]).toEqual([
      "id true",
      "id",
    ]);
    const echo = ({ headers }, res) =>
      res.end(`${headers["x-request-id"]} ${"grpc-timeout" in headers}`);
    const to = await listen(http.createServer(echo));
    expect(await (await get(`${url}/onward?to=${to}`, { "grpc-timeout": "9S" })).text()).toBe(
      "id true",
    );
  });

  const HEAD = "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: 9\r\n\r\n";
  test.each([
    ["is closed", "http", (socket) => socket.end()],
    ["is reset", "http", (socket) => socket.resetAndDestroy()],
    ["is closed in a response", "http", (socket) => socket.end(`${HEAD}{`)],
    ["speaks another protocol", "http", (socket) => socket.end("220 ready for mail\r\n\r\n")],
    ["speaks no TLS", "https", (socket) => socket.end("220 ready for mail\r\n\r\n")],
  ])("a connection that %s is Unavailable, and is retried", async (_, scheme, end) => {
    let count = 0;
    const peer = net.createServer((socket) =>
      socket.on("error", () => {}).once("data", () => ++count && end(socket)),
    );
    const to = (await listen(peer)).replace("http", scheme);
    const code = await (await get(`${url}/call?to=${to}`)).text();
    expect([code, count >= 3]).toEqual(["Unavailable", true]);
  });

  // Deno alone sends a blob in chunks, and under the handler with its length.
  const blob = name === "Deno" ? [] : ["blob"];
  const PATHS = ["text", "empty", "bytes", "json", ...blob, "none", "away", "file"];
  // Side by side, since workerd closes a connection only when it has been idle for five seconds.
  test.concurrent.for([
    ...PATHS.flatMap((path) =>
      ["GET", "HEAD"].map((verb) => `${verb} /${path} HTTP/1.1\r\nhost: a`),
    ),
    "GET /file HTTP/1.1\r\nhost: a\r\nrange: bytes=0-9",
    "GET /text HTTP/1.0",
  ])(
    "%j has the answer that it has without it, but for the request ID",
    async (head, { expect }) => {
      async function answerWith(header) {
        const socket = net.connect(new URL(url).port, "127.0.0.1");
        socket.write(`${head}\r\n${header}\r\nconnection: close\r\n\r\n`);
        const [lines, body] = `${Buffer.concat(await socket.toArray())}`.split(/\r\n\r\n(.*)/s);
        const kept = lines.toLowerCase().split("\r\n");
        return [kept.filter((line) => !/^(date|x-request-id):/.test(line)).sort(), body];
      }
      const [ours, control] = await Promise.all(["x-other: 1", "x-control: 1"].map(answerWith));
      expect(ours).toEqual(control);
    },
  );

  test("a deadline answers 504", async () => {
    expect((await get(`${url}/hang`, { "grpc-timeout": "50m" })).status).toBe(504);
  });

  test("the context lasts through a stream, and ends when its reader leaves", async () => {
    expect(await (await get(`${url}/stream?count=3`, { "x-request-id": "a" })).text()).toBe(
      "a a a ",
    );
    expect(await codeOf("a")).toBe("ok");
    const caller = new AbortController();
    const { body } = await get(`${url}/stream?count=5000`, { "x-request-id": "b" }, caller.signal);
    await body.getReader().read();
    caller.abort();
    await expect.poll(() => codeOf("b")).toBe("canceled");
  });
});

test("a Worker with no AsyncLocalStorage starts, and says so", async () => {
  const { url, output, stop } = await worker()();
  onTestFinished(stop);
  expect((await get(`${url}/id`)).headers.get("x-request-id")).toBe("id");
  await expect.poll(() => output.join("")).toContain("add the nodejs_compat flag");
});
