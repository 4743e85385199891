import http2 from "node:http2";
import { setTimeout } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import { seededRandom } from "../support/random.js";
import { rawCall } from "../support/raw-grpc.js";
import type { Shape } from "./shapes.js";

export interface Phase {
  perSecond: number;
  ms: number;
}

/** One request. Times count from the start of the first phase. */
export interface Outcome {
  sentAt: number;
  endedAt: number;
  inTime: boolean;
  refused: boolean;
  critical: boolean;
  /** Whether it went to the method beside the one that does the work. */
  beside: boolean;
}

const AFTER_REFUSAL_MS = 100;

const BESIDE = {
  free: { ":path": "/probe.v1.ProbeService/Get", "x-free": "1" },
  health: { ":path": "/grpc.health.v1.Health/Check" },
};

/** Requests go out at random (Poisson) moments whatever became of the last ones, and from any workers. */
export async function offer(
  url: string,
  shape: Shape,
  phases: Phase[],
  seed: number,
): Promise<Outcome[]> {
  const { timeoutMs, calls = 1, atOnce = false, criticalShare = 0, leaves, beside } = shape;
  const session = http2.connect(url, { maxSessionMemory: 1000 }).on("error", console.error);
  const random = seededRandom(seed);
  const hex = (): string =>
    Math.floor(random() * 2 ** 31)
      .toString(16)
      .padStart(16, "1");
  const start = performance.now();
  const now = (): number => performance.now() - start;

  async function send(isBeside: boolean): Promise<Outcome> {
    const sentAt = now();
    const critical = random() < criticalShare;
    const ids = {
      traceparent: `00-${hex()}${hex()}-${hex()}-01`,
      ...(critical && { baggage: "connectrpc-context-priority=critical" }),
      ...(shape.msOf && { "x-ms": `${shape.msOf(sentAt - (phases[0]?.ms ?? 0), random)}` }),
      ...(isBeside && beside && BESIDE[beside.method]),
    };
    async function call(): Promise<number> {
      const leftMs = Math.ceil(sentAt + timeoutMs - now());
      if (leftMs <= 0 || session.destroyed) return Code.DeadlineExceeded;
      if (leaves) return (await rawCall(session, "Unary", ids, AbortSignal.timeout(leftMs))).status;
      return (await rawCall(session, "Unary", { ...ids, "grpc-timeout": `${leftMs}m` })).status;
    }
    const statuses = atOnce ? await Promise.all(Array.from({ length: calls }, call)) : [];
    while (statuses.length < calls && !statuses.at(-1)) statuses.push(await call());
    const endedAt = now();
    const inTime = statuses.every((status) => status === 0) && endedAt - sentAt <= timeoutMs;
    return {
      sentAt,
      endedAt,
      inTime,
      critical,
      beside: isBeside,
      refused: statuses.includes(Code.ResourceExhausted),
    };
  }

  const requests: Promise<Outcome>[] = [];
  const totalMs = phases.reduce((sum, { ms }) => sum + ms, 0);
  const workers = (shape.workersFrom ?? []).map(async (fromMs) => {
    await setTimeout(fromMs);
    while (now() < totalMs) {
      const request = send(false);
      requests.push(request);
      if ((await request).refused) await setTimeout(AFTER_REFUSAL_MS);
    }
  });
  let end = 0;
  for (const { perSecond, ms } of phases) {
    const all = perSecond + (beside?.perSecond ?? 0);
    let due = end;
    for (end += ms; due < end && all > 0; due += (-Math.log(random()) * 1000) / all) {
      const aheadMs = due - now();
      if (aheadMs > 0) await setTimeout(aheadMs);
      requests.push(send(random() * all > perSecond));
    }
  }
  await Promise.all(workers);
  // A call that hangs counts as late; it must not hang the benchmark.
  const outcomes = Promise.all(requests);
  await Promise.race([outcomes, setTimeout(Math.min(2 * timeoutMs, 2400), 0, { ref: false })]);
  session.destroy();
  return await outcomes;
}

/** Has the services compile Connect's code for an answer and for an error, with calls that do no work. */
export async function warmUp(url: string, calls: number): Promise<void> {
  const session = http2.connect(url);
  let left = calls;
  async function caller(): Promise<void> {
    while (left-- > 0) await rawCall(session, left % 2 ? "Get" : "Put", { "grpc-timeout": "9S" });
  }
  await Promise.all(Array.from({ length: 8 }, caller));
  session.destroy();
}

/** Closed-loop load: the calls a second that `width` callers with no deadline get answered. */
export async function saturate(url: string, width: number, ms: number): Promise<number> {
  const session = http2.connect(url);
  const end = performance.now() + ms;
  let answered = 0;
  async function caller(): Promise<void> {
    for (;;) {
      await rawCall(session, "Unary", {});
      if (performance.now() > end) return;
      answered++;
    }
  }
  await Promise.all(Array.from({ length: width }, caller));
  session.destroy();
  return (answered * 1000) / ms;
}
