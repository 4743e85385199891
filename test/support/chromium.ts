import { execFileSync } from "node:child_process";
import http from "node:http";
import { build } from "esbuild";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, onTestFinished } from "vitest";
import { listen } from "./servers.js";

/** For this platform, esbuild fails on any import of a Node module. */
export async function bundleForBrowser(entry, options) {
  const fixed = { bundle: true, platform: "browser", target: "es2022", write: false };
  return (await build({ ...fixed, ...options, entryPoints: [entry] })).outputFiles[0].text;
}

/** Starts Chromium for the tests of one file. The result opens a page that has run `script`. */
export function chromiumPages() {
  let browser;
  beforeAll(async () => {
    browser = await chromium.launch({
      executablePath:
        process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
      args: ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
    });
  });
  afterAll(() => browser?.close());
  return async (script, listener = (_, res) => res.end("<!doctype html>")) => {
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    await page.goto(await listen(http.createServer(listener)));
    await page.addScriptTag({ content: script });
    return page;
  };
}
