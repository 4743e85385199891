import { createContextKey } from "@connectrpc/connect";
import type { Identity } from "../context/identity.js";
import type { Origin } from "./call-values.js";

/**
 * What the attempts of one call share when the retry interceptor stands before the client
 * interceptor, which would otherwise give each attempt new IDs and a new default timeout.
 */
export interface Attempts {
  /** Kept because a browser has no ambient context after the first wait. */
  readonly origin: Origin;
  /** The deadline that the call has apart from its context: its own, or the default. */
  deadline: number;
  /** The time that the client interceptor holds back from the context's deadline. */
  reserveMs: number;
  /** The identity of the first attempt. */
  first?: Identity;
}

export const kAttempts = createContextKey<Attempts | undefined>(undefined);
