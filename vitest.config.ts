import { defineConfig } from "vitest/config";

// Tests import the package by its name, and so run the build in dist/ as Node loads it.
const shared = {
  server: { deps: { external: [/\/dist\//] } },
  execArgv: ["--expose-gc"],
  testTimeout: 20_000,
  hookTimeout: 120_000,
  expect: { requireAssertions: true, poll: { interval: 5, timeout: 10_000 } },
};

export default defineConfig({
  test: {
    // Deadline tests race real timers, which a second test process would hold up.
    fileParallelism: false,
    projects: [
      {
        test: {
          ...shared,
          name: "unit",
          include: ["test/**/*.test.ts"],
          exclude: ["test/interop/**", "test/package/**"],
        },
      },
      { test: { ...shared, name: "interop", include: ["test/interop/*.test.ts"] } },
      { test: { ...shared, name: "package", include: ["test/package/*.test.ts"] } },
    ],
  },
});
