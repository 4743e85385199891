import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { blocksOf, writeInto } from "../support/doc-blocks.js";
import { freePort } from "../support/free-port.js";
import { folder, pinned, sh, tarball } from "./packed.js";

test("the tarball has the schemas of errors and no others, and the linters accept it", () => {
  expect(
    sh(`tar -tf ${tarball}`)
      .match(/\w+(\.proto|_pb\.js)$/gm)
      .sort(),
  ).toEqual(["deadline_trail.proto", "deadline_trail_pb.js", "status_pb.js"]);
  sh(`npx publint --strict ${tarball}`);
  sh(`npx attw ${tarball}`);
});

const USE = `
using ctx = core.withTimeout(core.withValue(core.background(), keys.kUserId, "u1"), 1000);
const user: string | undefined = core.run(ctx, () => core.current().value(keys.kUserId));
// @ts-expect-error: the types are there, and they are not \`any\`.
void (() => core.withValue(ctx, keys.kUserId, 1));
console.log(user, typeof core.createServerInterceptor(), typeof node.recordArrival);
`;

test.each(["the tarball", "a git URL"])(
  "%s works through import and require, with types",
  (source) => {
    const cwd = folder();
    const from = source === "a git URL" ? `git+file://${process.cwd()}` : tarball;
    writeInto(cwd, "package.json", "{}");
    sh(`npm install ${from} ${pinned("@connectrpc/connect", "typescript", "@types/node")}`, cwd);
    const entries = {
      core: "connectrpc-context",
      keys: "connectrpc-context/keys",
      node: "connectrpc-context/node",
    };
    const lines = (line) => Object.entries(entries).map(line).join("\n");
    writeInto(cwd, "a.mts", lines(([name, entry]) => `import * as ${name} from "${entry}";`) + USE);
    writeInto(
      cwd,
      "b.cts",
      lines(([name, entry]) => `import ${name} = require("${entry}");`) + USE,
    );
    const compile = "npx tsc --strict --module node16 --target es2022";
    expect(sh(`${compile} a.mts b.cts; node a.mjs; node b.cjs`, cwd)).toBe(
      "u1 function function\n".repeat(2),
    );
    expect(
      readdirSync(join(cwd, "node_modules")).filter((name) =>
        /^(pg|@opentelemetry|@grpc)$/.test(name),
      ),
    ).toEqual([]);

    sh(`npm install ${pinned("@opentelemetry/api", "pg", "@types/pg")}`, cwd);
    const optional = `import { openTelemetry } from "connectrpc-context/otel";
    import { createDatabase } from "connectrpc-context/pg";
    console.log(typeof openTelemetry(), typeof createDatabase);`;
    for (const file of ["c.mts", "d.cts"]) writeInto(cwd, file, optional);
    expect(sh(`${compile} c.mts d.cts; node c.mjs; node d.cjs`, cwd)).toBe(
      "object function\n".repeat(2),
    );
  },
);

test("the steps of Getting started work as written", async () => {
  const cwd = folder();
  const blocks = blocksOf("docs/getting-started.md");
  const codeIn = (wanted) =>
    blocks.filter(({ language }) => language === wanted).map(({ code }) => code);
  const [install, generate, serve, curl, call, checkTypes] = codeIn("sh");
  sh(install.replace(" connectrpc-context", ` ${tarball}`), cwd);
  for (const { file, code } of blocks) if (file) writeInto(cwd, file, code);
  sh(generate, cwd);
  sh(checkTypes, cwd);
  const env = { PORT: await freePort(), no_proxy: "127.0.0.1" };
  const server = spawn("sh", ["-c", `exec ${serve}`], {
    cwd,
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void server.kill());
  await once(server.stdout, "data");
  const shapeOf = (text) => text.trim().replace(/\d+ ms/g, "some ms");
  expect([curl, call].map((step) => shapeOf(sh(step, cwd, env)))).toEqual(
    codeIn("text").map(shapeOf),
  );
});
