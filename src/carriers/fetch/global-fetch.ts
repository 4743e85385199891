import { newStorage } from "../../context/ambient.js";
import type { Storage } from "../../support/scope.js";
import type { Fetch } from "./redirects.js";

/** A request that `from` has handed to a global `fetch` that somebody has replaced. */
interface Handover {
  readonly from: Fetch;
  readonly to: Fetch;
  readonly url: string;
  readonly signal: RequestInit["signal"];
}

let handovers: Storage<Handover> | undefined;

/**
 * Gives what `wrap` makes of the global `fetch`. That is looked up for each request, since mocks and
 * agents replace it late. But the result may itself become the global one, or a part of it. It then
 * uses the `fetch` that was there before, or each request would go round for ever.
 */
export function aroundGlobalFetch(wrap: (fetch: Fetch) => Fetch): Fetch {
  const original = globalThis.fetch;
  /** For each later global one, whether it is known to call the result. */
  const leadsBack = new WeakMap<Fetch, boolean>();

  const wrapped = wrap((input, init) => {
    const to = globalThis.fetch;
    if (to === original || to === own || leadsBack.get(to)) return original(input, init);
    const handover = { from: own, to, url: urlOf(input), signal: init?.signal };
    handovers ??= newStorage();
    return handovers.run(handover, () => to(input, init));
  });

  const own: Fetch = (input, init) => {
    const last = handovers?.getStore();
    const isBack =
      last?.from === own && (last.signal === init?.signal || last.url === urlOf(input));
    if (isBack) {
      leadsBack.set(last.to, true);
      return original(input, init);
    }
    // This saves a wrapper from seeing its first request twice: on its way in, and on its way back.
    const global = globalThis.fetch;
    if (global !== original && !leadsBack.has(global)) leadsBack.set(global, isRunning(global));
    return wrapped(input, init);
  };
  return own;
}

function urlOf(input: Parameters<Fetch>[0]): string {
  return typeof input === "object" && "url" in input ? input.url : String(input);
}

/**
 * Whether `fn` is among the callers. A trace that leaves out all frames up to `fn` is empty if it is
 * not, and whole if the engine cannot look for it, as for a proxy. Both count as no.
 */
function isRunning(fn: Fetch): boolean {
  const [trace, whole, empty] = [fn, undefined, () => {}].map((upTo) => {
    const target: { stack?: unknown } = {};
    Error.captureStackTrace?.(target, upTo);
    return `${target.stack}`;
  });
  return trace !== whole && trace !== empty;
}
