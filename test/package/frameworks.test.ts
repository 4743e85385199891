import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { codeOf } from "../support/calls.js";
import { blockOf } from "../support/doc-blocks.js";
import { freePort } from "../support/free-port.js";
import { dial } from "../support/servers.js";
import { pinned, project, sh } from "./packed.js";

/** Runs a server that listens on `PORT`, and gives its URL once it has printed `ready`. */
async function start(cwd, args, ready) {
  const env = { ...process.env, PORT: await freePort(), NEXT_TELEMETRY_DISABLED: "1" };
  const child = spawn(process.execPath, args, { cwd, env, stdio: ["ignore", "pipe", "inherit"] });
  onTestFinished(() => void child.kill("SIGKILL"));
  await new Promise((resolve, reject) => {
    child.stdout.on("data", (text) => text.includes(ready) && resolve());
    child.on("exit", () => reject(new Error("the server has ended")));
  });
  return `http://127.0.0.1:${env.PORT}`;
}

test("Next's routes have the context, and can still redirect", async () => {
  const cwd = project("next@16 react@19 react-dom@19", {
    "app/[name]/route.js": `import { contextHandler, current, getRequestId, sleep } from "connectrpc-context";
      import { redirect } from "next/navigation";
      export const GET = contextHandler(async (request, { params }) => {
        const { name } = await params;
        if (name === "away") redirect("/there");
        await sleep(current(), name === "hang" ? Infinity : 1);
        return new Response([name, getRequestId()].join());
      });`,
  });
  sh("npx next build", cwd, { NEXT_TELEMETRY_DISABLED: "1", NODE_ENV: "production" });
  const url = await start(cwd, ["node_modules/.bin/next", "start", "-H", "127.0.0.1"], "Ready");
  const away = await fetch(`${url}/away`, { headers: { "x-request-id": "id" } });
  expect([await away.text(), away.headers.get("x-request-id")]).toEqual(["there,id", "id"]);
  expect((await fetch(`${url}/hang`, { headers: { "grpc-timeout": "50m" } })).status).toBe(504);
});

test("Next's components share the manual's context, and so do the calls of an action", async () => {
  const cwd = project("next@16 react@19 react-dom@19", {
    "request-context.js": blockOf("docs/stacks.md", "request-context.js"),
    "app/layout.js": "export default ({ children }) => <html><body>{children}</body></html>;",
    "app/page.js": `import { current, getRequestId, injectHeaders } from "connectrpc-context";
      import { requestContext } from "../request-context.js";
      function sent(ctx) {
        const header = new Headers();
        injectHeaders(ctx, header);
        return "sent " + header.get("x-request-id") + " " + header.has("grpc-timeout") + ";";
      }
      const Shared = async () => <p>{sent(await requestContext())}</p>;
      const Ambient = async () => <p>{sent(current())}</p>;
      async function act() {
        "use server";
        const [ctx, again] = [await requestContext(), await requestContext()];
        globalThis.acted = [sent(ctx) === sent(ctx), getRequestId(ctx) === getRequestId(again)].join();
        globalThis.last = ctx;
      }
      export default () => <form action={act}><Shared /><Shared /><Ambient /><Ambient /><i>{globalThis.acted + "," + !!globalThis.last?.err}</i></form>;`,
  });
  sh("npx next build", cwd, { NEXT_TELEMETRY_DISABLED: "1", NODE_ENV: "production" });
  const url = await start(cwd, ["node_modules/.bin/next", "start", "-H", "127.0.0.1"], "Ready");
  const page = async (init) => await (await fetch(url, init)).text();
  const html = await page();
  const sent = [...html.matchAll(/<p>sent (\S+) (\w+);/g)];
  expect(sent.map(([, id, isTimed]) => `${id === sent[0][1]} ${isTimed}`)).toEqual([
    "true true",
    "true true",
    "false false",
    "false false",
  ]);
  const body = new FormData();
  body.set(/name="(\$ACTION_ID_\w+)"/.exec(html)[1], "");
  await page({ method: "POST", body });
  await expect.poll(page).toContain("<i>true,false,true</i>");
});

test("NestJS's gRPC handlers have the context", async () => {
  const nest = "@nestjs/common@11 @nestjs/core@11 @nestjs/microservices@11 @grpc/proto-loader";
  const cwd = project(`${nest} ${pinned("@grpc/grpc-js")}`, {
    "probe.proto": readFileSync("proto/probe/v1/probe.proto", "utf8"),
    "main.js": `const { Controller, Module } = require("@nestjs/common");
      const { NestFactory } = require("@nestjs/core");
      const { GrpcMethod, Transport } = require("@nestjs/microservices");
      const { current, getRequestId, sleep } = require("connectrpc-context");
      const { createGrpcServerInterceptor } = require("connectrpc-context/grpc-js");
      class Probe {
        async unary({ text }) {
          await sleep(current(), text ? Infinity : 1);
          return { text: getRequestId() };
        }
      }
      class App {}
      const { prototype } = Probe;
      GrpcMethod("ProbeService", "Unary")(prototype, "unary", Object.getOwnPropertyDescriptor(prototype, "unary"));
      Controller()(Probe);
      Module({ controllers: [Probe] })(App);
      const options = {
        url: "127.0.0.1:" + process.env.PORT,
        package: "probe.v1",
        protoPath: "probe.proto",
        channelOptions: { interceptors: [createGrpcServerInterceptor({ defaultTimeoutMs: 50 })] },
      };
      NestFactory.createMicroservice(App, { transport: Transport.GRPC, options, logger: false })
        .then((app) => app.listen())
        .then(() => console.log("Ready"));`,
  });
  const client = dial(await start(cwd, ["main.js"], "Ready"));
  const options = { headers: { "x-request-id": "id" }, timeoutMs: 60_000 };
  expect((await client.unary({}, options)).text).toBe("id");
  expect(await codeOf(client.unary({ text: "hang" }))).toBe("DeadlineExceeded");
});
