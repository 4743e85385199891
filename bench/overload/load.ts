import http2 from "node:http2";
import { setTimeout } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import { seededRandom } from "../support/random.js";
import { rawCall } from "../support/raw-grpc.js";

export interface Phase {
  perSecond: number;
  ms: number;
}

/** Times count from the start of the first phase. */
export interface Outcome {
  sentAt: number;
  endedAt: number;
  inTime: boolean;
  refused: boolean;
}

/** Open-loop load: calls go out at random (Poisson) moments, whatever became of the last ones. */
export async function offer(url: string, timeoutMs: number, phases: Phase[]): Promise<Outcome[]> {
  const session = http2.connect(url, { maxSessionMemory: 1000 });
  const random = seededRandom(1);
  const start = performance.now();
  const now = (): number => performance.now() - start;
  const send = async (): Promise<Outcome> => {
    const sentAt = now();
    const { status } = await rawCall(session, "Unary", { "grpc-timeout": `${timeoutMs}m` });
    const endedAt = now();
    return {
      sentAt,
      endedAt,
      inTime: status === 0 && endedAt - sentAt <= timeoutMs,
      refused: status === Code.ResourceExhausted,
    };
  };
  const calls = [];
  let end = 0;
  for (const { perSecond, ms } of phases) {
    let due = end;
    for (end += ms; due < end; due += (-Math.log(random()) * 1000) / perSecond) {
      if (due > now()) await setTimeout(due - now());
      calls.push(send());
    }
  }
  // A call that hangs counts as late; it must not hang the benchmark.
  const outcomes = Promise.all(calls);
  await Promise.race([outcomes, setTimeout(3 * timeoutMs, 0, { ref: false })]);
  session.destroy();
  return await outcomes;
}
