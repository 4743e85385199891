// A service with one unhandled error, which the process test runs. It prints "alive" if it survives.
import { once } from "node:events";
import http from "node:http";
import { Readable } from "node:stream";
import { setImmediate } from "node:timers/promises";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import * as core from "connectrpc-context";
import * as ours from "connectrpc-context/grpc-js";
import { contextMiddleware } from "connectrpc-context/node";

const [name, listener] = process.argv.slice(2);
if (listener) process.on(listener, () => console.log("heard") ?? process.exit(3));

const listen = async (handler) => {
  const server = http.createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  return `http://127.0.0.1:${server.address().port}`;
};
const same = (bytes) => bytes;
async function grpcClient(handler, kind, interceptors) {
  const server = new grpc.Server({ interceptors });
  server.register("/a.B/C", handler, same, same, kind);
  const bind = promisify(server.bindAsync.bind(server));
  const port = await bind("127.0.0.1:0", grpc.ServerCredentials.createInsecure());
  return new grpc.Client(`127.0.0.1:${port}`, grpc.credentials.createInsecure(), {
    interceptors: [ours.createGrpcClientInterceptor()],
    "grpc.enable_http_proxy": 0,
  });
}

const send = core.contextFetch();
const silent = await listen(() => {});
const endless = await listen((_, res) => res.write("part"));

/** Serves one request with `route`. Its caller leaves when the route calls `leave`. */
async function serve(route, headers) {
  const [around, caller] = [contextMiddleware(), new AbortController()];
  let ended;
  const enter = (res) => {
    ended = core.current().done;
    return route(() => caller.abort(), res);
  };
  const url = await listen((req, res) => around(req, res, () => enter(res)));
  await fetch(url, { headers, signal: caller.signal })
    .then((response) => response.text())
    .catch(() => {});
  await ended;
}

async function fanOut(leave) {
  const [first, second] = [send(silent), send(silent)];
  leave();
  await first;
  await second;
}

const CASES = {
  "a fan-out": () => serve(fanOut),
  "a wrapped error": () =>
    serve((leave) => {
      void send(silent).catch((cause) => Promise.reject(new Error("no prices", { cause })));
      leave();
    }),
  "a Promise.any": () => serve((leave) => leave(Promise.any([send(silent), send(silent)]))),
  "a Promise.any with a bug in it": () =>
    serve((leave) => leave(Promise.any([send(silent), Promise.reject(new Error("a bug"))]))),
  "a piped body": () =>
    serve(async (leave, res) => leave(Readable.fromWeb((await send(endless)).body).pipe(res))),
  async "a grpc-js stream"() {
    const client = await grpcClient((call) => call.write(Buffer.of()), "serverStream");
    await serve((leave) => {
      client.makeServerStreamRequest("/a.B/C", same, same, Buffer.of()).on("data", leave);
    });
  },
  async "a grpc-js handler"() {
    let served;
    async function handler() {
      served = core.current();
      call.cancel();
      await send(silent);
    }
    const client = await grpcClient(handler, "unary", [ours.createGrpcServerInterceptor()]);
    let call;
    await new Promise((done) => {
      call = client.makeUnaryRequest("/a.B/C", same, same, Buffer.of(), done);
    });
    await served.done;
  },
  async "a call that runs out of its caller's time"() {
    let call;
    await serve(
      (_, res) => {
        call = new Promise((done) => void send(silent).finally(done));
        res.end();
      },
      { "grpc-timeout": "300m" },
    );
    await call;
  },
  "a timeout of its own": () => void core.sleep(core.withTimeout(core.background(), 0), 5),
  "a rejection": () => void Promise.reject(new Error("a bug")),
  "an error event": () => void new Readable().destroy(new Error("a bug")),
  "a crash": () => serve(() => JSON.parse("{")),
};

if (process.env.AFTER_A_CUT) await serve(fanOut);
await CASES[name]();
for (let turn = 0; turn < 5; turn++) await setImmediate();
console.log("alive");
process.exit();
