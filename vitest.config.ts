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

export default defineConfig({
  test: {
    maxWorkers: Math.min(availableParallelism(), 4),
    projects: [
      {
        test: {
          ...shared,
          name: "unit",
          include: ["test/**/*.test.ts"],
          exclude: ["test/interop/**", "test/package/**"],
        },
      },
      {
        resolve: { alias },
        test: {
          ...shared,
          name: "minified",
          include: ["test/interceptors/*.test.ts", "test/wire/forwarded-headers.test.ts"],
          globalSetup: "test/support/minify.ts",
        },
      },
      { test: { ...shared, name: "interop", include: ["test/interop/*.test.ts"] } },
      // Each file packs the package, which builds dist/ anew.
      {
        test: {
          ...shared,
          name: "package",
          include: ["test/package/*.test.ts"],
          fileParallelism: false,
        },
      },
    ],
  },
});
