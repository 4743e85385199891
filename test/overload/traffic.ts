// A service as data: its pools, and the sources of its calls.
import { Code, ConnectError } from "@connectrpc/connect";
import { background, sleep, withPriority, withTimeout, withTraceId } from "connectrpc-context";
import { Results, simulate } from "./simulation.js";

/**
 * Runs a service for `ms` on the simulated clock, behind admission with `options`, or with none if
 * they are false. `pools` has the slots of each pool by its name.
 *
 * Each of `sources` sends `perSecond(now)` calls at random moments, or has `workers` that each wait
 * for their answer from the time `from`. Its `call(now, parts)` gives the next call: the `tag` of its
 * group, the `ms` of its work, and perhaps a `pool`, a `method`, a `priority`, a `timeoutMs`, or that it `throws`.
 */
export async function play(service, options) {
  const { pools = {}, sources, ms, timeoutMs, seed, clockStart } = service;
  const requests = [];

  function build(parts) {
    const { loop, random } = parts;
    const uses = new Map(
      Object.entries(pools).map(([name, slots]) => [name, parts.pool(() => slots)]),
    );
    const call = parts.service(async (ctx, _, { pool, ms, throws }) => {
      if (throws) throw new ConnectError("", Code.NotFound);
      await (pool ? uses.get(pool)(ms, ctx) : sleep(ctx, ms));
    }, options);

    async function send(message) {
      const request = { ...message, weight: message.ms, sentAt: loop.now, outcome: "open" };
      requests.push(request);
      const id = `${requests.length + (seed % 1000) * 1e6}`.padStart(32, "0");
      const root = withPriority(withTraceId(background(), id), message.priority ?? "normal");
      const outcome = await call(withTimeout(root, message.timeoutMs ?? timeoutMs), {
        method: message.method,
        message,
      }).then(
        () => "ok",
        ({ code }) =>
          ({ [Code.NotFound]: "ok", [Code.ResourceExhausted]: "refused" })[code] ?? "late",
      );
      Object.assign(request, { outcome, endedAt: loop.now });
    }
    async function work(source) {
      while (loop.now < ms) {
        const sentAt = loop.now;
        await send(source.call(sentAt, parts));
        // A worker that is answered at once must not stop the clock.
        if (loop.now === sentAt) await sleep(background(), 10);
      }
    }
    // Drawn beforehand, so that the same calls come with admission and without.
    for (const source of sources.filter(({ perSecond }) => perSecond)) {
      let due = -Math.log(random());
      for (let at = 0; at < ms; at += ms / 2e4) {
        due -= (source.perSecond(at) * ms) / 2e7;
        while (due < 0) {
          due += -Math.log(random());
          const message = source.call(at, parts);
          loop.arrive(at, () => send(message));
        }
      }
    }
    for (const source of sources) {
      for (let i = 0; i < source.workers; i++) loop.arrive(source.from ?? 0, () => work(source));
    }
  }

  await simulate(build, [], { seed, clockStart, afterMs: 20 * ms });
  return new Results(requests);
}
