// Makes the calls that the runner describes, and reports what came of each.
import { setTimeout as delay } from "node:timers/promises";
import { anyUnpack } from "@bufbuild/protobuf/wkt";
import { ConnectError, createClient } from "@connectrpc/connect";
import {
  compressionBrotli,
  compressionGzip,
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
  Http2SessionManager,
} from "@connectrpc/connect-node";
import { createClientInterceptor } from "connectrpc-context";
import {
  appendAll,
  hasInterceptor,
  receive,
  registry,
  send,
  service,
  toList,
} from "./runner-io.js";

const TRANSPORTS = { 1: createConnectTransport, 2: createGrpcTransport, 3: createGrpcWebTransport };
const COMPRESSIONS = { 2: compressionGzip, 3: compressionBrotli };
const [PROTO, FULL_DUPLEX] = [1, 5];

/** A client with a connection of its own, so that no case sees what another has left. */
function connect(test) {
  const isSecure = test.serverTlsCert.length > 0;
  const baseUrl = `${isSecure ? "https" : "http"}://${test.host}:${test.port}`;
  const { cert, key } = test.clientTlsCreds ?? {};
  const nodeOptions = isSecure ? { ca: test.serverTlsCert, cert, key } : {};
  const sessionManager =
    test.httpVersion === 2 ? new Http2SessionManager(baseUrl, {}, nodeOptions) : undefined;
  const transport = TRANSPORTS[test.protocol]({
    ...(sessionManager
      ? { httpVersion: "2", sessionManager }
      : { httpVersion: "1.1", nodeOptions }),
    baseUrl,
    interceptors: hasInterceptor ? [createClientInterceptor()] : [],
    useBinaryFormat: test.codec === PROTO,
    useHttpGet: test.useGetHttpMethod,
    sendCompression: COMPRESSIONS[test.compression],
    compressMinBytes: -1,
    readMaxBytes: test.messageReceiveLimit || undefined,
    jsonOptions: { registry },
  });
  return { client: createClient(service, transport), close: () => sessionManager?.abort() };
}

async function perform(client, test) {
  const { localName, methodKind } = service.methods.find(({ name }) => name === test.method);
  const messages = test.requestMessages.map((any) => anyUnpack(any, registry));
  const { case: cancelAt, value: cancelAfter } = test.cancel?.cancelTiming ?? {};
  const controller = new AbortController();
  const cancel = () => controller.abort();
  const result = { payloads: [] };
  let onPayload;

  function afterLastRequest() {
    if (cancelAt === "beforeCloseSend") cancel();
    if (cancelAt === "afterCloseSendMs") setTimeout(cancel, cancelAfter);
  }
  async function* requests() {
    for (const message of messages) {
      await delay(test.requestDelayMs);
      const answered = new Promise((resolve) => (onPayload = resolve));
      yield message;
      if (test.streamType === FULL_DUPLEX) await answered;
    }
    afterLastRequest();
  }

  const streamsInput = methodKind === "client_streaming" || methodKind === "bidi_streaming";
  try {
    const response = client[localName](streamsInput ? requests() : messages[0], {
      headers: appendAll(new Headers(), test.requestHeaders),
      timeoutMs: test.timeoutMs,
      signal: controller.signal,
      onHeader: (header) => (result.responseHeaders = toList(header)),
      onTrailer: (trailer) => (result.responseTrailers = toList(trailer)),
    });
    if (!streamsInput) afterLastRequest();
    for await (const { payload = {} } of response.then ? [response] : response) {
      result.payloads.push(payload);
      if (cancelAt === "afterNumResponses" && result.payloads.length === cancelAfter) cancel();
      onPayload?.();
    }
  } catch (thrown) {
    const { code, rawMessage: message, details, metadata } = ConnectError.from(thrown);
    const packed = details.map(({ type, value }) => ({
      typeUrl: `type.googleapis.com/${type}`,
      value,
    }));
    result.error = { code, message, details: packed };
    result.responseTrailers = toList(metadata);
  }
  return result;
}

// One at a time would take long, and all at once would miss the deadlines that cases have.
const tests = receive("ClientCompatRequest");
async function work() {
  for await (const test of tests) {
    const { client, close } = connect(test);
    const value = await perform(client, test);
    close();
    send("ClientCompatResponse", { testName: test.testName, result: { case: "response", value } });
  }
}
await Promise.all(Array.from({ length: 8 }, work));
process.stdout.end(() => process.exit());
