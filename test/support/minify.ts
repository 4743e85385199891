import { rmSync } from "node:fs";
import { resolve } from "node:path";
import { build } from "esbuild";

const OUT = resolve("node_modules/.cache/minified");
const ENTRIES = [
  ...["", "/grpc-js", "/keys", "/node", "/otel"].map((entry) => `connectrpc-context${entry}`),
  ...["", "-node", "-web"].map((suffix) => `@connectrpc/connect${suffix}`),
];
const fileOf = (name) => name.replace(/\W/g, "_");

/** Points the tests at the bundle. */
export const alias = ENTRIES.map((name) => ({
  find: new RegExp(`^${name}$`),
  replacement: `${OUT}/${fileOf(name)}.mjs`,
}));

/** Bundles and minifies the library together with Connect, as a service's build does. */
export async function setup() {
  rmSync(OUT, { recursive: true, force: true });
  await build({
    entryPoints: Object.fromEntries(ENTRIES.map((name) => [fileOf(name), name])),
    external: ["@bufbuild/protobuf", "@grpc/grpc-js", "@opentelemetry/api"],
    outdir: OUT,
    outExtension: { ".js": ".mjs" },
    tsconfigRaw: {},
    platform: "node",
    format: "esm",
    bundle: true,
    splitting: true,
    minify: true,
  });
}
