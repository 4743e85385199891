import { Code } from "@connectrpc/connect";
import {
  abortable,
  background,
  callOptions,
  createAdmissionInterceptor,
  withoutCancel,
  withTimeout,
  withTraceId,
} from "connectrpc-context";
import { seededRandom } from "../../bench/support/random.js";
import { median } from "../../bench/support/report.js";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { collect } from "../support/calls.js";
import { Loop } from "./clock.js";

const wait = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** The parts that a shape is built from. */
function partsOf(loop, random) {
  return {
    loop,
    random,
    wait,

    /** Log-normal, with a mean of `ms`. */
    around(ms, sigma = 1) {
      const normal = Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random());
      return ms * Math.exp(sigma * normal - sigma ** 2 / 2);
    },

    /** Slots behind a first-in first-out queue. Given a context, a use stops when that ends. */
    pool(slotsAt) {
      const waiting = [];
      let [busy, next] = [0, 0];
      const wake = () => {
        for (; next < waiting.length && busy < slotsAt(loop.now); busy++) waiting[next++]();
      };
      return async (ms, ctx) => {
        await new Promise((resolve) => waiting.push(resolve) && wake());
        try {
          ctx?.throwIfDone();
          await (ctx ? abortable(ctx, wait(ms)) : wait(ms));
        } finally {
          busy--;
          wake();
        }
      };
    },

    /** A service behind admission. Returns `call(ctx, options?)`, which goes over a socket. */
    service(handler, options) {
      const admit = options === false ? (next) => next : createAdmissionInterceptor(options);
      const work = (req) => handler(req.ctx, req.method.localName, req.message);
      async function* stream(req) {
        yield await work(req);
      }
      const respond = admit(async (req) =>
        req.stream ? { stream: true, message: stream(req) } : { message: await work(req) },
      );
      const serve = (req) =>
        req.stream ? respond(req).then(({ message }) => collect(message)) : respond(req);
      return (parent, { method = "unary", cancelAfterMs, message } = {}) => {
        const timeoutMs = parent.remainingMs() ?? Infinity;
        return new Promise((resolve, reject) => {
          loop.arrive(loop.now, () => {
            const ctx = withTimeout(withoutCancel(parent), timeoutMs);
            if (cancelAfterMs) setTimeout(ctx.cancel, cancelAfterMs);
            const rpc = { method: ProbeService.method[method], stream: method === "serverStream" };
            const req = { ...callOptions(ctx), ctx, message, ...rpc };
            abortable(ctx, serve(req)).then(resolve, reject).finally(ctx.cancel);
          });
        });
      };
    },
  };
}

/**
 * Sends requests at random moments, for each of `phases` in turn: [ms, requests a second].
 * `build(parts)` gives the function that makes one request from `request.ctx`. It may set `tag`.
 */
export async function simulate(
  build,
  phases,
  { seed = 1, timeoutMs = 300, afterMs = 60_000, clockStart = 0 } = {},
) {
  const loop = Object.assign(new Loop(), { clockStart });
  const random = seededRandom(seed);
  const send = build(partsOf(loop, random));
  const requests = [];
  const hex = () =>
    Math.floor(random() * 2 ** 31)
      .toString(16)
      .padStart(16, "0");
  let end = 0;
  for (const [ms, perSecond] of phases) {
    const gap = () => (-Math.log(random()) * 1000) / perSecond;
    const from = end;
    end += ms;
    for (let sentAt = from + gap(); sentAt < end; sentAt += gap()) {
      const request = { sentAt, timeoutMs, outcome: "open" };
      requests.push(request);
      loop.arrive(sentAt, async () => {
        const root = withTraceId(background(), hex() + hex());
        const outcome = await send(withTimeout(root, timeoutMs), request).then(
          () => (loop.now - sentAt <= request.timeoutMs ? "ok" : "late"),
          (error) => {
            if (!Code[error.code]) throw error;
            return error.code === Code.ResourceExhausted ? "refused" : "late";
          },
        );
        Object.assign(request, { outcome, endedAt: loop.now });
      });
    }
  }
  await loop.run(end + afterMs, random);
  return new Results(requests);
}

export class Results {
  constructor(readonly all) {}

  /** Those sent from `from` until `to`. */
  sent(from, to = Infinity) {
    return new Results(this.all.filter(({ sentAt }) => sentAt >= from && sentAt < to));
  }

  tagged(tag) {
    return new Results(this.all.filter((request) => request.tag === tag));
  }

  count(outcome) {
    return this.all.filter((request) => request.outcome === outcome).length;
  }

  /** The percentage that was answered in time. */
  get answered() {
    return (100 * this.count("ok")) / this.all.length;
  }

  /** The answers in time from `from` until `to`. */
  answers(from, to) {
    return this.all.filter(
      ({ outcome, endedAt }) => outcome === "ok" && endedAt >= from && endedAt < to,
    );
  }

  /** Their number, each by its `weight`, as a percentage of `capacity` a second. */
  ofCapacity(capacity, from, to) {
    const work = this.answers(from, to).reduce((sum, { weight = 1 }) => sum + weight, 0);
    return (100_000 * work) / (capacity * (to - from));
  }

  medianMs(from, to) {
    return median(this.answers(from, to).map(({ sentAt, endedAt }) => endedAt - sentAt));
  }
}
