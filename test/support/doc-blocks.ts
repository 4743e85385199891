import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { expect } from "vitest";

export const PAGES = [
  "README.md",
  "CHANGELOG.md",
  "CONTRIBUTING.md",
  "SECURITY.md",
  ...readdirSync("docs")
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];

/** The fenced blocks of a page. One that begins with a comment such as `// server.ts` is that file. */
export function blocksOf(page) {
  return Array.from(
    readFileSync(page, "utf8").matchAll(/^```(\w*)\n(.*?)^```$/gms),
    ([, language, code]) => ({
      language,
      code,
      file: /^(?:\/\/|#) ([\w./-]+\.\w+)\n/.exec(code)?.[1],
    }),
  );
}

export const blockOf = (page, name) => blocksOf(page).find(({ file }) => file === name).code;

/** Runs one of the project's tools in `cwd`, and expects it to pass without a word. */
export function runTool(cwd, command, ...args) {
  const env = { ...process.env, PATH: `${resolve("node_modules/.bin")}:${process.env.PATH}` };
  const { status, stdout, stderr } = spawnSync(command, args, { cwd, env, encoding: "utf8" });
  expect([stdout + stderr, status]).toEqual(["", 0]);
}

/** Runs the block that is the file `name`, and gives its exports, with those of the block `proto`. */
export async function importBlock(page, name, proto) {
  const folder = mkdtempSync(".docs-");
  try {
    writeInto(folder, name, blockOf(page, name));
    if (!proto) return await import(resolve(folder, name));
    writeInto(folder, proto, blockOf(page, proto));
    writeInto(folder, "buf.gen.yaml", blockOf("docs/getting-started.md", "buf.gen.yaml"));
    runTool(folder, "buf", "generate");
    const generated = resolve(folder, "gen", `${basename(proto, ".proto")}_pb.ts`);
    return { ...(await import(generated)), ...(await import(resolve(folder, name))) };
  } finally {
    rmSync(folder, { recursive: true });
  }
}

export function writeInto(folder, file, text) {
  mkdirSync(dirname(join(folder, file)), { recursive: true });
  writeFileSync(join(folder, file), text);
}
