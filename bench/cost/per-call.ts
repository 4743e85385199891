import { startWorker } from "../support/worker.js";
import type { ChainVariant } from "./chain.js";
import type { Variant } from "./hop.js";
import { type Method, STREAM_MESSAGES, startHop } from "./rig.js";
import { compare, type Runner } from "./turns.js";

function hopRunner(method: Method, width: number): (variant: Variant) => Promise<Runner> {
  return async (variant) => {
    const hop = await startHop(variant);
    return { load: (count) => hop.load(method, count, width), stop: hop.stop };
  };
}

const CALLS = { start: hopRunner("Unary", 16), warmUp: 4000, turns: 120, perTurn: 32 };

/** After 4,000 calls, the compiler's threads still take a quarter of the CPU. */
const WARM = { ...CALLS, warmUp: 30_000 };

const MESSAGES = {
  start: hopRunner("ServerStream", 2),
  warmUp: 30,
  turns: 40,
  perTurn: 2,
  units: STREAM_MESSAGES,
};

export function interceptors(): Promise<void> {
  return compare<ChainVariant>({
    title: "CPU for each call, in the two interceptors alone",
    variants: ["by hand", "tuned by hand", "defaults", "with admission"],
    pairs: [["defaults", "tuned by hand"]],
    async start(variant) {
      const worker = await startWorker(new URL("chain.ts", import.meta.url), { variant });
      return { load: worker.ask, stop: worker.kill };
    },
    warmUp: 20_000,
    turns: 40,
    perTurn: 500,
  });
}

export function calls(): Promise<void> {
  return compare<Variant>({
    title: "CPU for each call",
    variants: [
      "bare",
      "bare again",
      "by hand",
      "same job by hand",
      "ambient: false",
      "defaults",
      "with admission",
    ],
    pairs: [
      ["defaults", "by hand"],
      ["defaults", "same job by hand"],
      ["with admission", "defaults"],
    ],
    ...CALLS,
  });
}

/** Like `calls`, once the compiler has had time to finish. */
export function warm(): Promise<void> {
  return compare<Variant>({
    title: "CPU for each call, after 30,000 calls",
    variants: ["bare", "same job by hand", "defaults"],
    pairs: [["defaults", "same job by hand"]],
    ...WARM,
  });
}

export function spans(): Promise<void> {
  return compare<Variant>({
    title: "CPU for each call, with spans and metrics",
    variants: ["spans by hand", "openTelemetry()"],
    ...CALLS,
  });
}

export function messages(): Promise<void> {
  return compare<Variant>({
    title: "CPU for each stream message",
    variants: ["bare", "bare again", "by hand", "defaults"],
    pairs: [["defaults", "by hand"]],
    ...MESSAGES,
  });
}

/** This build beside Connect alone, and the one in the checkout that `AGAINST` names, or else itself. */
export async function builds(): Promise<void> {
  const variants: [Variant, ...Variant[]] = ["bare", "the other build", "defaults"];
  const pairs: [Variant, Variant][] = [["defaults", "the other build"]];
  await compare({ title: "CPU for each call", variants, pairs, ...CALLS });
  await compare({ title: "CPU for each call, after 30,000 calls", variants, pairs, ...WARM });
  await compare({ title: "CPU for each stream message", variants, pairs, ...MESSAGES });
}
