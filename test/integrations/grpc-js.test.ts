import { promisify } from "node:util";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { StringValueSchema } from "@bufbuild/protobuf/wkt";
import grpc from "@grpc/grpc-js";
import { onTestFinished } from "vitest";
import { testPeer } from "../support/peer-suite.js";

// On the wire, each message of the probe service is a StringValue.
const encode = (value) =>
  Buffer.from(toBinary(StringValueSchema, create(StringValueSchema, { value })));
const decode = (bytes) => fromBinary(StringValueSchema, bytes).value;

testPeer({
  async serve(report) {
    const server = new grpc.Server();
    const handler = (call) => {
      report({ leftMs: call.getDeadline() - Date.now(), headers: call.metadata.getMap() });
      if (call.request === "hang") call.on("cancelled", () => report("ended"));
      else if (call.request === "fail")
        call.emit("error", { code: grpc.status.NOT_FOUND, details: "gone" });
      else call.write(call.request, () => call.end());
    };
    for (const method of ["Unary", "ServerStream"]) {
      server.register(`/probe.v1.ProbeService/${method}`, handler, encode, decode, "serverStream");
    }
    onTestFinished(() => server.forceShutdown());
    const bind = promisify(server.bindAsync.bind(server));
    const port = await bind("127.0.0.1:0", grpc.ServerCredentials.createInsecure());
    return { url: `http://127.0.0.1:${port}` };
  },

  caller: () => ({ call }),
});

function call({ url, method, text, timeoutMs, headers }) {
  const client = new grpc.Client(new URL(url).host, grpc.credentials.createInsecure(), {
    "grpc.enable_http_proxy": 0,
  });
  onTestFinished(() => client.close());
  const metadata = grpc.Metadata.fromHttp2Headers(headers);
  const call = client.makeServerStreamRequest(
    `/probe.v1.ProbeService/${method}`,
    encode,
    decode,
    text,
    metadata,
    { deadline: Date.now() + timeoutMs },
  );
  const [texts, requestIds] = [[], []];
  call.on("error", () => {}).on("data", (text) => texts.push(text));
  call.on("metadata", (header) => requestIds.push(...header.get("x-request-id")));
  const result = new Promise((resolve) => {
    call.on("status", ({ code, details, metadata }) => {
      requestIds.push(...metadata.get("x-request-id"));
      resolve({ code, message: code ? details : texts[0], requestIds });
    });
  });
  return { cancel: () => call.cancel(), result };
}
