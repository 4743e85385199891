import { newStorage } from "../../context/ambient.js";
import type { Storage } from "../../support/scope.js";

export type Fetch = typeof globalThis.fetch;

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
  /** The later global ones that are known to call the result. */
  const leadsBack = new WeakSet<Fetch>();

  const wrapped = wrap((input, init) => {
    const to = globalThis.fetch;
    if (to === original || to === own || leadsBack.has(to)) return original(input, init);
    const handover = { from: own, to, url: urlOf(input), signal: init?.signal };
    handovers ??= newStorage();
    return handovers.run(handover, () => to(input, init));
  });

  const own: Fetch = (input, init) => {
    const last = handovers?.getStore();
    const isBack =
      last?.from === own && (last.signal === init?.signal || last.url === urlOf(input));
    if (!isBack) return wrapped(input, init);
    leadsBack.add(last.to);
    return original(input, init);
  };
  return own;
}

function urlOf(input: Parameters<Fetch>[0]): string {
  return typeof input === "object" && "url" in input ? input.url : String(input);
}
