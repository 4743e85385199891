import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";

export const PAGES = [
  "README.md",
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
      file: /^(?:\/\/|#) ([\w./]+\.\w+)\n/.exec(code)?.[1],
    }),
  );
}

export function writeInto(folder, file, text) {
  mkdirSync(dirname(join(folder, file)), { recursive: true });
  writeFileSync(join(folder, file), text);
}
