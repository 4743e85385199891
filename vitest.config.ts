import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";
import { alias } from "./test/support/minify.js";

// Tests import the package by its name, and so run the build in dist/ as Node loads it.
const shared = {
  server: { deps: { external: [/\/dist\//] } },
  execArgv: ["--expose-gc"],
  // These limits only end a test that hangs.
  testTimeout: 60_000,
  hookTimeout: 120_000,
  expect: { requireAssertions: true, poll: { interval: 5, timeout: 30_000 } },
};

/** The tests of what the library works out from errors, stacks and the shape of a request. */
const GUESSES = [
  "test/interceptors/{broken-connections,closing,mistakes,response-endings,status}.test.ts",
  "test/wire/forwarded-headers.test.ts",
];

/** The tests of what it relies on in Node's sockets, streams and events. */
const OF_NODE = [
  "test/interceptors/{streams,letting-go,own-streams}.test.ts",
  "test/integrations/{middleware-leaving,node-compared,shutdown,undici}.test.ts",
];

export default defineConfig({
  test: {
    maxWorkers: Math.min(availableParallelism(), 4),
    projects: [
      {
        test: {
          ...shared,
          name: "unit",
          include: ["test/**/*.test.ts"],
          exclude: ["test/{interop,package,overload}/**"],
        },
      },
      { test: { ...shared, name: "simulations", include: ["test/overload/*.test.ts"] } },
      {
        resolve: { alias },
        test: {
          ...shared,
          name: "minified",
          include: GUESSES,
          globalSetup: "test/support/minify.ts",
        },
      },
      { test: { ...shared, name: "platform", include: [...GUESSES, ...OF_NODE] } },
      { test: { ...shared, name: "interop", include: ["test/interop/*.test.ts"] } },
      {
        test: {
          ...shared,
          name: "package",
          include: ["test/package/*.test.ts"],
          globalSetup: "test/package/pack.ts",
        },
      },
    ],
  },
});
