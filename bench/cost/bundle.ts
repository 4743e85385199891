import { gzipSync } from "node:zlib";
import { build } from "esbuild";

const NAMES =
  "createClientInterceptor, callOptions, background, todo, withCancel, withSignal, withTimeout, withDeadline, withValue, withoutCancel, afterFunc, current, run, sleep, abortable, describe";

/** The client interceptor and the tree, minified and gzipped for a browser, without Connect. */
export async function bundleBytes(): Promise<number> {
  const { outputFiles } = await build({
    stdin: { contents: `export { ${NAMES} } from "connectrpc-context"`, resolveDir: "." },
    external: ["@connectrpc/connect", "@bufbuild/protobuf"],
    bundle: true,
    minify: true,
    format: "esm",
    platform: "browser",
    write: false,
  });
  return gzipSync(outputFiles[0]?.contents ?? "").length;
}

export async function bundle(): Promise<void> {
  console.log(`\nThe browser bundle is ${await bundleBytes()} bytes gzipped.`);
}
