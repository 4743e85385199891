// A grpc-js service and its caller under OpenTelemetry's instrumentation. It prints what each call saw.
const api = require("@opentelemetry/api");
const { GrpcInstrumentation } = require("@opentelemetry/instrumentation-grpc");
const { NodeSDK } = require("@opentelemetry/sdk-node");

const spans = [];
const keeper = {
  onStart() {},
  onEnd: (span) => spans.push(span),
  async forceFlush() {},
  async shutdown() {},
};
const instrumentations = [new GrpcInstrumentation({ ignoreGrpcMethods: ["Private"] })];
new NodeSDK({ spanProcessors: [keeper], instrumentations }).start();

const http2 = require("node:http2");
const { once } = require("node:events");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const { getTraceId } = require("connectrpc-context");
const {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} = require("connectrpc-context/grpc-js");
const { openTelemetry } = require("connectrpc-context/otel");

const same = (bytes) => bytes;

async function serve(options) {
  const seen = {};
  const server = new grpc.Server({
    interceptors: options ? [createGrpcServerInterceptor(options)] : [],
  });
  function handler({ metadata }, callback) {
    const baggage = api.propagation.getActiveBaggage()?.getEntry("charge")?.value ?? null;
    const active = api.trace.getActiveSpan()?.spanContext().traceId;
    Object.assign(seen, {
      active,
      ours: getTraceId(),
      baggage,
      traceparent: metadata.get("traceparent")[0] ?? null,
    });
    callback(null, Buffer.of());
  }
  for (const name of ["Call", "Private"])
    server.register(`/a.B/${name}`, handler, same, same, "unary");
  const port = await promisify(server.bindAsync.bind(server))(
    "127.0.0.1:0",
    grpc.ServerCredentials.createInsecure(),
  );
  return { seen, host: `127.0.0.1:${port}` };
}

/** Calls with no instrumentation in between. */
async function served(options, headers) {
  const { seen, host } = await serve(options);
  const stream = http2.connect(`http://${host}`).request({
    ":method": "POST",
    ":path": "/a.B/Call",
    "content-type": "application/grpc",
    te: "trailers",
    ...headers,
  });
  await once(stream.end(Buffer.alloc(5)).resume(), "close");
  const own = spans.splice(0);
  return {
    ...seen,
    spans: own.length,
    traces: [...new Set(own.map((span) => span.spanContext().traceId))],
  };
}

async function sentToThirdParty(name) {
  const { seen, host } = await serve();
  const options = {
    interceptors: [createGrpcClientInterceptor({ sendIds: false })],
    "grpc.enable_http_proxy": 0,
  };
  const client = new grpc.Client(host, grpc.credentials.createInsecure(), options);
  await new Promise((done) =>
    client.makeUnaryRequest(`/a.B/${name}`, same, same, Buffer.of(), done),
  );
  return seen.traceparent !== null;
}

async function main() {
  const telemetry = openTelemetry();
  const caller = { traceparent: process.argv[2], baggage: "charge=off" };
  console.log(
    JSON.stringify({
      fresh: await served({ telemetry }),
      trusted: await served({ telemetry }, caller),
      stranger: await served({ telemetry, trust: false }, caller),
      strangerWithoutTelemetry: await served({ trust: false }, caller),
      thirdParty: [await sentToThirdParty("Call"), await sentToThirdParty("Private")],
    }),
  );
  process.exit();
}
main();
