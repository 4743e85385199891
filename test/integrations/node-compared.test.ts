// Servers that run with an adapter and without, and must send the same bytes and hear the same events.
// The one intended difference is the request ID, which `exchange` leaves out with the date.
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import net from "node:net";
import { Readable } from "node:stream";
import { getRequestListener } from "@hono/node-server";
import { RESPONSE_ALREADY_SENT } from "@hono/node-server/utils/response";
import { contextHandler } from "connectrpc-context";
import { contextMiddleware, createShutdown } from "connectrpc-context/node";
import { describe, expect, onTestFinished, test } from "vitest";
import { streamOf } from "../support/calls.js";
import { listen } from "../support/servers.js";

const request = (line, ...headers) => `${[line, "host: a", ...headers].join("\r\n")}\r\n\r\n`;
const CLOSE = "connection: close";
const REQUESTS = {
  GET: request("GET / HTTP/1.1", CLOSE),
  HEAD: request("HEAD / HTTP/1.1", CLOSE),
  POST: `${request("POST / HTTP/1.1", CLOSE, "content-length: 4")}sent`,
  "HTTP/1.0": request("GET / HTTP/1.0"),
  "100-continue": `${request("PUT / HTTP/1.1", CLOSE, "expect: 100-continue", "content-length: 1")}x`,
  "a pipeline": request("GET / HTTP/1.1").repeat(15) + request("GET / HTTP/1.1", CLOSE),
};

/** The bytes that `server` answers `text` with, and the warnings of the process meanwhile. */
async function exchange(server, text) {
  const warnings = [];
  const warn = ({ name }) => warnings.push(name);
  process.on("warning", warn);
  const socket = net.connect(new URL(await listen(server)).port, "127.0.0.1");
  socket.write(text);
  const bytes = `${Buffer.concat(await socket.toArray())}`;
  process.off("warning", warn);
  return { bytes: bytes.replace(/^(date|x-request-id): .*\r\n/gim, ""), warnings };
}

const ROUTES = {
  text: (_, res) => res.end("text"),
  "its own head": (_, res) => res.writeHead(404, "Why", { "set-cookie": ["a=1", "b=2"] }).end(),
  chunks: (_, res) => Readable.from(["a", "b"]).pipe(res),
  trailers: (_, res) => res.write("a", () => res.addTrailers({ "x-sum": "1" }) ?? res.end()),
  "an echo": (req, res) => req.pipe(res),
  "early hints": (_, res) => res.writeEarlyHints({ link: "</a>; rel=preload" }) ?? res.end(),
  "a later answer": (_, res) => setImmediate(() => res.end("later")),
};

describe.each(Object.entries(REQUESTS))("for %s", (_, text) => {
  test.each(Object.entries(ROUTES))(
    "contextMiddleware and createShutdown leave %s alone",
    async (_, route) => {
      async function observe(wrap, prepare) {
        const events = [];
        const server = http.createServer((req, res) =>
          wrap(req, res, () => {
            for (const [side, emitter] of Object.entries({ req, res })) {
              for (const name of ["end", "finish", "close"])
                emitter.on(name, () => events.push(`${side} ${name}`));
            }
            route(req, res);
          }),
        );
        prepare(server);
        const answer = await exchange(server, text);
        await new Promise((resolve) => server.close(resolve));
        return { ...answer, events };
      }
      const alone = await observe((_req, _res, next) => next(), String);
      expect(await observe(contextMiddleware(), createShutdown)).toEqual(alone);
    },
  );
});

describe("under @hono/node-server", () => {
  const NO_CONTENT = new Response(null, { status: 204 });
  const bytes = (...texts) => texts.map((text) => Buffer.from(text));
  const HANDLERS = {
    text: () => new Response("text"),
    JSON: () => Response.json({ a: 1 }, { status: 201 }),
    bytes: () => new Response(Buffer.of(0, 255)),
    "a blob": () => new Response(new Blob(["a"], { type: "text/css" })),
    "a redirect": () => Response.redirect("http://127.0.0.1/b"),
    "a constant": () => NO_CONTENT,
    cookies: () =>
      new Response("", { headers: ["a=1", "b=2"].map((cookie) => ["set-cookie", cookie]) }),
    "a stream": () =>
      new Response(Readable.toWeb(Readable.from(streamOf(...bytes("a", "b", "c", "d")))), {
        headers: { "content-type": "text/css" },
      }),
    "the raw response": (_, { outgoing }) => outgoing.end("raw") && RESPONSE_ALREADY_SENT,
    "a crash": () => Promise.reject(new RangeError("crash")),
  };

  /** The status, headers and body. */
  async function answerOf(handler, method) {
    const { Request, Response } = globalThis;
    onTestFinished(
      () =>
        void Object.defineProperties(globalThis, {
          Request: { value: Request },
          Response: { value: Response },
        }),
    );
    const url = await listen(http.createServer(getRequestListener(handler)));
    const answers = [];
    for (const _ of [1, 2]) {
      const [res] = await once(http.request(url, { method }).end(), "response");
      const { date, "x-request-id": id, ...headers } = res.headers;
      // Its own Response and Node's spell the default type with and without a space.
      headers["content-type"] &&= headers["content-type"].replace("; ", ";");
      answers.push([res.statusCode, headers, Buffer.concat(await res.toArray())]);
    }
    return answers;
  }

  describe.each(["GET", "HEAD"])("%s", (method) => {
    test.each(Object.entries(HANDLERS))("contextHandler leaves %s alone", async (_, handler) => {
      const alone = await answerOf(handler, method);
      expect(await answerOf(contextHandler(handler), method)).toEqual(alone);
    });
  });
});

test("createShutdown leaves an HTTP/2 server on the stream event alone", async () => {
  async function observe(prepare) {
    const server = http2.createServer().on("stream", (stream) => {
      stream.respond({ date: "now" }, { waitForTrailers: true });
      stream.on("wantTrailers", () => stream.sendTrailers({ "x-sum": "1" })).end("text");
    });
    prepare(server);
    const stream = http2
      .connect(await listen(server))
      .on("error", () => {})
      .request();
    const parts = [once(stream, "response"), stream.toArray(), once(stream, "trailers")];
    return (await Promise.all(parts)).map(([first]) => first);
  }
  expect(await observe(createShutdown)).toEqual(await observe(String));
});
