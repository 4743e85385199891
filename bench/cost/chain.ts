// The process that is measured for the interceptors alone: a server's chain, whose handler calls a
// client's chain. No transport is below it, and the requests are made before the clock starts.
import assert from "node:assert/strict";
import { randomBytes, randomUUID } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import {
  createContextValues,
  type Interceptor,
  type UnaryRequest,
  type UnaryResponse,
} from "@connectrpc/connect";
import {
  createAdmissionInterceptor,
  createClientInterceptor,
  createServerInterceptor,
} from "connectrpc-context";
import { ProbeService as service, UnaryRequestSchema } from "../../gen/probe/v1/probe_pb.js";
import { cpuMicros, serveCommands, workerConfig } from "../support/worker.js";
import type { Pair } from "./by-hand.js";
import { sameJobByHand, TUNED, USUAL } from "./same-job.js";

type Next = Parameters<Interceptor>[0];
type RpcRequest = Parameters<Next>[0];
type Reply = Awaited<ReturnType<Next>>;

const library = (...more: Interceptor[]): Pair => ({
  server: [createServerInterceptor(), ...more],
  client: [createClientInterceptor()],
});

const VARIANTS = {
  "by hand": () => sameJobByHand(USUAL),
  "tuned by hand": () => sameJobByHand(TUNED),
  defaults: () => library(),
  "with admission": () => library(createAdmissionInterceptor()),
} satisfies Record<string, () => Pair>;

export type ChainVariant = keyof typeof VARIANTS;

const BATCH = 50;
const method = service.method.unary;
const message = create(UnaryRequestSchema);

/** What Connect makes for one call through the hop. */
function prepare() {
  const common = (headers: Record<string, string>) => ({
    requestMethod: "POST",
    url: "http://127.0.0.1/probe.v1.ProbeService/Unary",
    header: new Headers({ "content-type": "application/grpc+proto", te: "trailers", ...headers }),
    contextValues: createContextValues(),
    signal: new AbortController().signal,
  });
  const response = (): UnaryResponse => {
    const header = new Headers({ "content-type": "application/grpc+proto" });
    const trailer = new Headers({ "grpc-status": "0" });
    return { stream: false, service, method, message, header, trailer };
  };
  const random = randomBytes(24).toString("hex");
  const arrived = common({
    "grpc-timeout": `${50_000 + Math.floor(Math.random() * 100)}m`,
    "x-request-id": randomUUID(),
    traceparent: `00-${random.slice(0, 32)}-${random.slice(32)}-01`,
  });
  const agent = common({ "user-agent": "connect-es" });
  return {
    incoming: { stream: false, message, method, service, ...arrived } as UnaryRequest,
    outgoing: { stream: false, service, method, ...agent, message } as UnaryRequest,
    answer: response(),
    reply: response(),
  };
}

let call = prepare();
let served: RpcRequest;
let sent: RpcRequest;

const { server, client } = VARIANTS[workerConfig<{ variant: ChainVariant }>().variant]();
const chain = (interceptors: Interceptor[], last: Next): Next =>
  interceptors.reduceRight((next, interceptor) => interceptor(next), last);
// Connect copies each request at the end of a chain, so nothing in it can be left unmade.
const send = chain(client, async (req) => {
  sent = { ...req };
  return call.answer;
});
const serve = chain(server, async (req) => {
  served = { ...req };
  await send(call.outgoing);
  return call.reply;
});

/** A variant that skips a part of the job must not get a figure. */
function verify({ incoming }: typeof call, reply: Reply | undefined): void {
  const [came, went] = [incoming.header, sent.header];
  assert.match(`${went.get("grpc-timeout")}`, /^\d{5}m$/);
  assert.equal(went.get("x-request-id"), came.get("x-request-id"));
  assert.equal(reply?.header.get("x-request-id"), came.get("x-request-id"));
  assert.equal(went.get("traceparent")?.slice(0, 36), came.get("traceparent")?.slice(0, 36));
  assert.notEqual(went.get("traceparent"), came.get("traceparent"));
  assert.ok(served.signal.aborted && sent.signal.aborted);
}

serveCommands<number>("", async (count) => {
  let micros = 0;
  for (let done = 0; done < count; done += BATCH) {
    const calls = Array.from({ length: BATCH }, prepare);
    await new Promise(setImmediate);
    let reply: Reply | undefined;
    const before = cpuMicros();
    for (call of calls) reply = await serve(call.incoming);
    micros += cpuMicros() - before;
    verify(call, reply);
  }
  return micros;
});
