// Services drawn at random, on the simulated clock. Each runs with admission and without.
import { createHash } from "node:crypto";
import { background, sleep, withoutCancel, withTimeout, withTraceId } from "connectrpc-context";
import { seededRandom } from "../../bench/support/random.js";
import { simulate } from "./simulation.js";

/** In usual times: the calm before the event, and the time that is judged from then on. */
const [CALM, JUDGED] = [60, 200];
const STEADY = 0.6;

/** Each gives the load as [usual times, share of capacity], and what happens after the calm. */
const OVERLOADS = {
  "overload after a calm": (between) => ({
    phases: [
      [CALM, STEADY],
      [JUDGED, between(1.5, 9)],
    ],
  }),
  "overload from the first call": (between) => ({
    phases: [
      [0, STEADY],
      [JUDGED, between(1.5, 9)],
    ],
  }),
  "capacity that falls to a quarter": () => ({ slotsLeft: 1 / 4 }),
};
const OTHERS = {
  steady: () => ({}),
  "a slower dependency": (between) => ({ slower: between(2, 5), slotsLeft: Infinity }),
  // It takes up to half of the deadline to serve, beside the steady load.
  "a burst that fits": (between, deadline) => ({
    burst: between(0.2, 0.5) * Math.min(deadline, 100),
  }),
  // Each waits for up to half of the deadline. They take the place of the steady load.
  "a batch of workers": (between, deadline) => ({
    phases: [
      [CALM, STEADY],
      [JUDGED, 0],
    ],
    workers: between(0.2, 0.5) * Math.min(deadline, 60),
  }),
  "an outage that passes": (between) => ({ outage: between(5, 40) }),
};
const KINDS = Object.entries({ ...OVERLOADS, ...OTHERS });

/** Random numbers for `seed`: from 0 to 1, and between two bounds on a scale of ratios. */
export function drawsOf(seed) {
  // Mixed, since the draws of close seeds follow a pattern.
  const random = seededRandom(createHash("sha256").update(`${seed}`).digest().readUInt32BE() >>> 1);
  return { random, between: (low, high) => low * (high / low) ** random() };
}

export function drawService(seed) {
  const { random, between } = drawsOf(seed);
  const [kind, draw] = KINDS[seed % KINDS.length];
  const deadline = random() < 0.2 ? Infinity : between(10, 300);
  return {
    seed,
    kind,
    usualMs: between(10, 200),
    sigma: [0, 0.5, 1][Math.floor(random() * 3)],
    slots: Math.round(between(4, 32)),
    deadline,
    hasFreeMethod: random() < 0.5,
    phases: [
      [CALM, STEADY],
      [JUDGED, STEADY],
    ],
    slotsLeft: 1,
    ...draw(between, deadline),
  };
}

const slotsAfter = ({ slots, slotsLeft }) => Math.round(slots * slotsLeft);

async function play(service, options) {
  const {
    seed,
    usualMs,
    sigma,
    slots,
    phases,
    slower = 1,
    burst = 0,
    workers = 0,
    outage = 0,
  } = service;
  const timeoutMs = service.deadline * usualMs;
  const from = phases[0][0] * usualMs;
  const to = from + JUDGED * usualMs;
  const perSecond = (share) => (share * slots * 1000) / usualMs;
  const more = [];

  function build({ loop, pool, service: serve, around, random }) {
    const use = pool((now) => (now < from ? slots : slotsAfter(service)));
    const call = serve((ctx, method) => {
      const ms = around(usualMs, sigma);
      if (method === "get") return sleep(ctx, ms);
      // A call in the outage gets no answer. With no deadline, its caller gives up in the end.
      if (loop.now >= from && loop.now < from + outage * usualMs) {
        return sleep(withTimeout(ctx, 300 * usualMs), Infinity);
      }
      return use(loop.now < from ? ms : ms * slower, ctx);
    }, options);

    async function send(method) {
      const id = `${Math.floor(random() * 2 ** 30) + 1}`.padStart(32, "0");
      const ctx = withTimeout(withTraceId(withoutCancel(background()), id), timeoutMs);
      const request = { method, sentAt: loop.now, outcome: "open" };
      more.push(request);
      request.outcome = await call(ctx, { method }).then(
        () => "ok",
        () => "failed",
      );
    }
    async function work() {
      while (loop.now < to) {
        const sentAt = loop.now;
        await send("unary");
        // A worker that is refused at once must not stop the clock.
        if (loop.now === sentAt) await sleep(background(), usualMs);
      }
    }
    loop.arrive(from, () => {
      for (let i = 0; i < burst * slots * (1 - STEADY); i++) void send("unary");
      for (let i = 0; i < workers * slots; i++) void work();
    });
    for (let at = 0; service.hasFreeMethod && at < to; at -= (Math.log(random()) * usualMs) / 2) {
      loop.arrive(at, () => send("get"));
    }
    return (ctx) => call(ctx);
  }

  const load = phases.map(([length, share]) => [length * usualMs, perSecond(share)]);
  const results = await simulate(build, load, { seed, timeoutMs, afterMs: 400 * usualMs });
  const answered = (requests) => {
    const judged = requests.filter(({ sentAt }) => sentAt >= from);
    return judged.length
      ? (100 * judged.filter(({ outcome }) => outcome === "ok").length) / judged.length
      : 100;
  };
  return {
    goodput: results.ofCapacity(perSecond(slotsAfter(service) / slots), from, to),
    latency: results.medianMs(from, to) / usualMs,
    answered: answered([...results.all, ...more.filter(({ method }) => method === "unary")]),
    free: answered(more.filter(({ method }) => method === "get")),
  };
}

/** Whether admission holds on the service that `seed` draws, and the figures that say so. */
export async function judge(seed) {
  const service = drawService(seed);
  const [alone, admitted] = [await play(service, false), await play(service)];
  const overloaded = service.kind in OVERLOADS;
  const keeps = (name) => admitted[name] >= alone[name] - 2;
  const own = overloaded ? admitted.goodput >= 85 && admitted.latency <= 6 : keeps("answered");
  return { service, overloaded, alone, admitted, holds: own && keeps("free") };
}
