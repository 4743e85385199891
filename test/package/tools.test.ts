import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { blockOf, writeInto } from "../support/doc-blocks.js";
import { pinned, project, sh } from "./packed.js";

/** For a runner whose `test` and `expect` are globals, and whose fake timers are on `timers`. */
const checks = (timers) => `
test("the context lasts past an await, and has a signal", async () => {
  const ctx = core.withValue(core.withCancel(core.background()), keys.kUserId, "u");
  await core.run(ctx, async () => {
    await core.sleep(ctx, 1);
    expect([core.logFields().userId, core.current().signal.aborted]).toEqual(["u", false]);
  });
});

test("a deadline follows the fake timers", async () => {
  ${timers}.useFakeTimers();
  const ctx = core.withTimeout(core.background(), 3_600_000);
  const { signal } = ctx;
  await ${timers}.advanceTimersByTimeAsync(3_599_999);
  expect([signal.aborted, ctx.remainingMs()]).toEqual([false, 1]);
  await ${timers}.advanceTimersByTimeAsync(1);
  expect(signal.aborted).toBe(true);
  ${timers}.useRealTimers();
});`;

test.each([29, 30])("Jest %i runs it with its defaults, and with jsdom", (major) => {
  const source = `const core = require("connectrpc-context");
    const keys = require("connectrpc-context/keys");
    ${checks("jest")}`;
  const cwd = project(`jest@${major} jest-environment-jsdom@${major} whatwg-fetch`, {
    "node.test.js": `require("connectrpc-context/node");
      ${source}
      test("it reads a header that is a Buffer", () => {
        const ctx = core.extractHeaders(core.background(), { "x-request-id": Buffer.from("id") });
        expect(core.getRequestId(ctx)).toBe("id");
      });`,
    // Connect itself needs the globals that jsdom hides.
    "dom.test.js": `const { TextEncoder, TextDecoder } = require("node:util");
      Object.assign(globalThis, { TextEncoder, TextDecoder });
      require("whatwg-fetch");
      ${source}`,
  });
  const passed = (args) => JSON.parse(sh(`npx jest -i --json ${args}`, cwd)).numPassedTests;
  expect([passed("node.test"), passed("--env jsdom dom.test")]).toEqual([3, 2]);
});

test("Vitest 3 runs it with jsdom 26, and runs the manual's test", () => {
  const generated = readFileSync("gen/shop/v1/shop_pb.ts", "utf8");
  const cwd = project("vitest@3 vite@6 jsdom@26", {
    "dom.test.js": `import * as core from "connectrpc-context";
      import * as keys from "connectrpc-context/keys";
      ${checks("vi")}`,
    "shop_pb.ts": generated,
    "timeout.test.ts": `import { InventoryService } from "./shop_pb";\n${blockOf("docs/testing.md", "timeout.test.ts")}`,
  });
  expect(
    JSON.parse(sh("npx vitest run --globals --environment jsdom --reporter=json", cwd))
      .numPassedTests,
  ).toBe(3);

  writeInto(cwd, "clock.mjs", blockOf("docs/testing.md", "clock.test.ts"));
  expect(sh("timeout 60 node --test --test-reporter=tap clock.mjs", cwd)).toContain("# pass 1");
});

test("the oldest grpc-js carries a context, in a CommonJS project with two copies", () => {
  const cwd = project(`@grpc/grpc-js@1.13.0 ${pinned("typescript", "@types/node", "winston")}`, {
    "main.cts": `import grpc = require("@grpc/grpc-js");
      import winston = require("winston");
      import core = require("connectrpc-context");
      import ours = require("connectrpc-context/grpc-js");
      import other = require("other-copy");

      const same = (bytes: Buffer) => bytes;
      const logger = winston.createLogger({ silent: true });
      const server = new grpc.Server({ interceptors: [ours.createGrpcServerInterceptor({ logger })] });
      const handler: grpc.handleUnaryCall<Buffer, Buffer> = (call, callback) =>
        callback(null, Buffer.from(\`\${other.getRequestId()} \${!!core.contextOf(call).deadline}\`));
      server.register("/a.B/C", handler, same, same, "unary");
      server.bindAsync("127.0.0.1:0", grpc.ServerCredentials.createInsecure(), (_, port) => {
        const client = new grpc.Client(\`127.0.0.1:\${port}\`, grpc.credentials.createInsecure(), {
          interceptors: [ours.createGrpcClientInterceptor()],
          "grpc.enable_http_proxy": 0,
        });
        const ctx = core.withTimeout(other.withRequestId(core.withLogger(core.background(), console), "id"), 9000);
        other.run(ctx, () => client.makeUnaryRequest("/a.B/C", same, same, Buffer.of(), (error, answer) => {
          console.log(\`\${error ?? answer}\`);
          client.close();
          server.forceShutdown();
        }));
      });`,
  });
  sh("cp -r node_modules/connectrpc-context node_modules/other-copy", cwd);
  sh("npm pkg set name=other-copy", `${cwd}/node_modules/other-copy`);
  sh("npx tsc --strict --skipLibCheck --module node16 --target es2022 main.cts", cwd);
  // The flag makes Node load the CommonJS build, as releases before require(esm) do.
  const both = "node main.cjs; node --no-experimental-require-module main.cjs";
  expect(sh(both, cwd)).toBe("id true\n".repeat(2));
});

test("on an older grpc-js, each interceptor says which version it needs", () => {
  const cwd = project("--legacy-peer-deps @grpc/grpc-js@1.12", {
    "main.js": `for (const create of Object.values(require("connectrpc-context/grpc-js"))) {
      require("node:assert").throws(create, { name: "TypeError", message: /1\\.13/ });
      console.log(create.name);
    }`,
  });
  expect(sh("node main.js", cwd)).toBe(
    "createGrpcClientInterceptor\ncreateGrpcServerInterceptor\n",
  );
});
