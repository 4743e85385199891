import { expect } from "vitest";

/** Matches the `TypeError` for a bad argument or option, which names it. The rest is not promised. */
export const naming = (name) =>
  expect.objectContaining({ name: "TypeError", message: expect.stringContaining(name) });
