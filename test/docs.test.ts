import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { blocksOf, PAGES, writeInto } from "./support/doc-blocks.js";

test("the code in the docs compiles in strict mode", () => {
  // Inside the checkout, where the package and its peers can be imported by name.
  const cwd = mkdtempSync(".docs-");
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  for (const page of PAGES) {
    blocksOf(page).forEach(({ language, code, file }, index) => {
      if (file || language === "ts") writeInto(cwd, file ?? `${page}.${index}.ts`, code);
    });
  }
  const include = ["**/*.ts", "../test/support/doc-globals.d.ts"];
  writeInto(cwd, "tsconfig.json", JSON.stringify({ extends: "../tsconfig.dev.json", include }));
  const env = {
    ...process.env,
    PATH: `${join(process.cwd(), "node_modules/.bin")}:${process.env.PATH}`,
  };
  for (const [command, ...args] of [["buf", "generate"], ["tsc"]]) {
    const { status, stdout, stderr } = spawnSync(command, args, { cwd, env, encoding: "utf8" });
    expect([stdout + stderr, status]).toEqual(["", 0]);
  }
}, 120_000);

test("the links between pages lead somewhere", () => {
  const broken = PAGES.flatMap((page) =>
    Array.from(readFileSync(page, "utf8").matchAll(/\]\((?!http)([^)#]+)/g), ([, path]) =>
      join(dirname(page), path),
    ),
  ).filter((path) => !existsSync(path));
  expect(broken).toEqual([]);
});
