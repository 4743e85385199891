import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { runTool, writeInto } from "./support/doc-blocks.js";

const ENTRIES = ["index", "grpc-js", "node", "otel", "pg"];

const PRELUDE = `
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2ServerRequest } from "node:http2";
import type net from "node:net";
import type { DescMethod } from "@bufbuild/protobuf";
import type { CallOptions, Code, ConnectError, ContextKey, ContextValues, HandlerContext, Interceptor,
  StreamRequest, StreamResponse, UnaryRequest, UnaryResponse } from "@connectrpc/connect";
import type * as grpc from "@grpc/grpc-js";
import type { Metadata } from "@grpc/grpc-js";
import type { MeterProvider, TextMapPropagator, TracerProvider } from "@opentelemetry/api";
import type pg from "pg";
declare function holds<_ extends true>(): void;
type Same<A, B> = [A, B] extends [B, A] ? true : false;
`;

/** The page's tables, as rows of cells. A cell is the list of the code in it. */
const tables = readFileSync("docs/api.md", "utf8")
  .match(/(^\|.*\n)+/gm)
  .map((table) => {
    const [head, , ...rows] = table.trim().split("\n");
    const cells = (row) =>
      row
        .split(/(?<!\\)\|/)
        .slice(1)
        .map((cell) =>
          Array.from(cell.matchAll(/`(.*?)`/g), ([, code]) => code.replaceAll("\\", "")),
        );
    return { head, owners: cells(head)[0], rows: rows.map(cells) };
  });

test("the signatures and the types on the API page are those of the package", async () => {
  const lines = [PRELUDE];
  const functions = [];
  for (const entry of ENTRIES) {
    const from = `connectrpc-context${entry === "index" ? "" : `/${entry}`}`;
    const lists = readFileSync(`dist/${entry}.d.ts`, "utf8").match(/(?<=\{).*?(?=\})/gs);
    lines.push(`import { ${lists.join().match(/\b(?!type\b)\w+/g)} } from "${from}";`);
    const values = Object.entries(await import(from));
    functions.push(...values.filter(([, value]) => typeof value === "function"));
  }

  const signatures = tables
    .filter(({ head }) => head.startsWith("| Function"))
    .flatMap(({ rows }) => rows.map(([[signature]]) => /^(\w+)(.*)/.exec(signature).slice(1)));
  expect(signatures.map(([name]) => name).sort()).toEqual(functions.map(([name]) => name).sort());
  for (const [name, rest] of signatures) lines.push(`${name} satisfies { ${rest} };`);

  const members = tables
    .filter(({ head }) => / Type /.test(head))
    .flatMap(({ owners, rows }) =>
      owners.flatMap((owner) =>
        rows.flatMap(([names, [type]]) => names.map((name) => ({ owner, name, type }))),
      ),
    );
  expect(members.length).toBeGreaterThan(70);
  for (const { owner, name, type } of members) {
    lines.push(`holds<Same<${owner}["${name}"] | undefined, (${type}) | undefined>>();`);
    const listed = members.filter((one) => one.owner === owner).map((one) => `"${one.name}"`);
    lines.push(`holds<Same<keyof ${owner}, ${listed.join("|")}>>();`);
  }

  const cwd = mkdtempSync(".docs-");
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  writeInto(cwd, "api.ts", [...new Set(lines)].join("\n"));
  const compilerOptions = { verbatimModuleSyntax: false };
  const config = { extends: "../tsconfig.dev.json", compilerOptions, include: ["api.ts"] };
  writeInto(cwd, "tsconfig.json", JSON.stringify(config));
  runTool(cwd, "tsc");
}, 180_000);
