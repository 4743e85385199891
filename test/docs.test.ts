import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { blocksOf, PAGES, runTool, writeInto } from "./support/doc-blocks.js";

/** The `@example` of each doc comment, with the imports that a comment leaves out. */
async function commentExamples() {
  const imports = [
    'import { createServer } from "node:http";',
    'import type { Interceptor } from "@connectrpc/connect";',
    'import { connectNodeAdapter, createGrpcTransport } from "@connectrpc/connect-node";',
    'import { Client, credentials, Server } from "@grpc/grpc-js";',
    'import { drizzle } from "drizzle-orm/node-postgres";',
    'import pg from "pg";',
  ];
  for (const entry of ["", "/grpc-js", "/keys", "/node", "/otel", "/pg"]) {
    const name = `connectrpc-context${entry}`;
    imports.push(`import { ${Object.keys(await import(name))} } from "${name}";`);
  }
  return readdirSync("src", { recursive: true })
    .filter((file) => file.endsWith(".ts"))
    .flatMap((file) => [...readFileSync(join("src", file), "utf8").matchAll(/@example(.*?)\*\//gs)])
    .map(([, code]) => imports.join("\n") + code.replace(/^ \*/gm, ""));
}

test("the code in the docs and the doc comments compiles in strict mode", async () => {
  // Inside the checkout, where the package and its peers can be imported by name.
  const cwd = mkdtempSync(".docs-");
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  for (const page of PAGES) {
    blocksOf(page).forEach(({ language, code, file }, index) => {
      if (file || language === "ts") writeInto(cwd, file ?? `${page}.${index}.ts`, code);
    });
  }
  const examples = await commentExamples();
  expect(examples.length).toBeGreaterThan(30);
  for (const [index, code] of examples.entries()) writeInto(cwd, `example.${index}.ts`, code);
  const include = ["**/*.ts", "../test/support/doc-globals.d.ts"];
  writeInto(cwd, "tsconfig.json", JSON.stringify({ extends: "../tsconfig.dev.json", include }));
  runTool(cwd, "buf", "generate");
  runTool(cwd, "tsc");
}, 180_000);

function anchorsOf(page) {
  return Array.from(readFileSync(page, "utf8").matchAll(/^#+ (.*)/gm), ([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );
}

test("the links between pages lead somewhere", () => {
  const links = PAGES.flatMap((page) =>
    Array.from(
      readFileSync(page, "utf8").matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g),
      ([, path, anchor]) => [path ? join(dirname(page), path) : page, anchor],
    ),
  );
  const leads = ([path, anchor]) =>
    existsSync(path) && (!anchor || anchorsOf(path).includes(anchor));
  expect(links.filter((link) => !leads(link))).toEqual([]);
});
