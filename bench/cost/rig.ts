// The caller and the callee of the measured hop. Both are in this process, and cheap.
import { randomBytes, randomUUID } from "node:crypto";
import http2, { type ServerHttp2Stream } from "node:http2";
import { MESSAGE, rawCall } from "../support/raw-grpc.js";
import { listenOnLoopback, startWorker } from "../support/worker.js";
import type { Variant } from "./hop.js";

export const STREAM_MESSAGES = 1000;
const STREAM = Buffer.concat(Array(STREAM_MESSAGES).fill(MESSAGE));

export type Method = "Unary" | "ServerStream";

export interface Hop {
  call(method: Method): Promise<void>;
  /** Makes `count` calls, `width` at a time, and gives the hop's CPU time in microseconds. */
  load(method: Method, count: number, width: number): Promise<number>;
  ask(what: "cpu" | "heap"): Promise<number>;
  stop(): Promise<unknown>;
}

/** Starts a fresh hop. With `hold`, the callee answers only when it is told to. */
export async function startHop(
  variant: Variant,
  hold?: (answer: () => void) => void,
): Promise<Hop> {
  const callee = http2
    .createServer({ maxSessionMemory: 1000 })
    .on("stream", (stream: ServerHttp2Stream, headers) => {
      const answer = (): void => {
        stream.respond({ "content-type": "application/grpc" }, { waitForTrailers: true });
        stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": "0" }));
        stream.end(headers[":path"]?.endsWith("Unary") ? MESSAGE : STREAM);
      };
      // Stopping a hop resets its open streams. Any other failure shows in a call's status.
      stream.on("error", () => {});
      stream.resume().on("end", () => (hold ? hold(answer) : answer()));
    });
  const baseUrl = await listenOnLoopback(callee);
  const worker = await startWorker(new URL("hop.ts", import.meta.url), { variant, baseUrl });
  const session = http2.connect(worker.url, { maxSessionMemory: 1000 });

  async function call(method: Method): Promise<void> {
    const random = randomBytes(24).toString("hex");
    const { status, bytes } = await rawCall(session, method, {
      "grpc-timeout": `${50_000 + Math.floor(Math.random() * 100)}m`,
      "x-request-id": randomUUID(),
      traceparent: `00-${random.slice(0, 32)}-${random.slice(32)}-01`,
    });
    const expected = method === "Unary" ? MESSAGE : STREAM;
    if (status !== 0 || bytes !== expected.length) throw new Error(`${variant}: status ${status}`);
  }

  return {
    call,
    ask: worker.ask,
    async load(method, count, width) {
      const before = await worker.ask<number>("cpu");
      let left = count;
      const lane = async (): Promise<void> => {
        while (left-- > 0) await call(method);
      };
      await Promise.all(Array.from({ length: width }, lane));
      return (await worker.ask<number>("cpu")) - before;
    },
    stop() {
      session.destroy();
      callee.close();
      return worker.kill();
    },
  };
}
