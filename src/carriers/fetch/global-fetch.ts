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
/** The functions that have been seen as the global `fetch`. */
const installed = new WeakSet<Fetch>();

/**
 * Gives what `wrap` makes of the global `fetch`. That is looked up for each request, since mocks and
 * agents replace it late. But the result may itself become the global one, or a part of it. It then
 * uses the `fetch` that was there before, or each request would go round for ever.
 */
export function aroundGlobalFetch(wrap: (fetch: Fetch) => Fetch): Fetch {
  const original = globalThis.fetch;
  /** The global ones that a request has come back from. */
  const callers = new WeakSet<Fetch>();

  const wrapped = wrap((input, init) => {
    const to = globalThis.fetch;
    installed.add(to);
    if (to === original || installed.has(own) || callers.has(to)) return original(input, init);
    const handover = { from: own, to, url: urlOf(input), signal: init?.signal };
    handovers ??= newStorage();
    return handovers.run(handover, () => to(input, init));
  });

  const own: Fetch = (input, init) => {
    const last = handovers?.getStore();
    const isBack =
      last?.from === own && (last.signal === init?.signal || last.url === urlOf(input));
    if (!isBack) return wrapped(input, init);
    callers.add(last.to);
    return original(input, init);
  };

  noteNextAssignment();
  return own;
}

function urlOf(input: Parameters<Fetch>[0]): string {
  return typeof input === "object" && "url" in input ? input.url : String(input);
}

/**
 * Notes what is assigned to the global `fetch` before the next `await`. A wrapper that replaces it
 * at once would otherwise see the first request twice: on its way in, and on its way back.
 */
function noteNextAssignment(): void {
  const plain = Object.getOwnPropertyDescriptor(globalThis, "fetch");
  if (!plain?.configurable || !plain.writable) return;
  const assign = (value: Fetch): void => {
    Object.defineProperty(globalThis, "fetch", { ...plain, value });
    installed.add(value);
  };
  const get = (): Fetch => plain.value;
  Object.defineProperty(globalThis, "fetch", { get, set: assign });
  void Promise.resolve().then(() => {
    if (Object.getOwnPropertyDescriptor(globalThis, "fetch")?.get === get) assign(plain.value);
  });
}
