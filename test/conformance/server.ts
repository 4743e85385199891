// The suite's service, as its service.proto describes it.
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { setTimeout as delay } from "node:timers/promises";
import { anyPack } from "@bufbuild/protobuf/wkt";
import { ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { createServerInterceptor } from "connectrpc-context";
import {
  appendAll,
  hasInterceptor,
  receive,
  registry,
  schema,
  send,
  service,
  toList,
} from "./runner-io.js";

function infoOf(requests, { requestHeader, requestMethod, method, url, timeoutMs }) {
  const leftMs = timeoutMs();
  return {
    requestHeaders: toList(requestHeader),
    timeoutMs: leftMs === undefined ? undefined : BigInt(Math.floor(leftMs)),
    requests: requests.map((request) => anyPack(method.input, request)),
    connectGetInfo:
      requestMethod === "GET" ? { queryParams: toList(new URL(url).searchParams) } : undefined,
  };
}

function errorOf({ code, message = "", details }, requestInfo) {
  const error = new ConnectError(message, code);
  error.details = details.map(({ typeUrl, value }) => ({ type: typeUrl.split("/").pop(), value }));
  const desc = schema("ConformancePayload.RequestInfo");
  if (requestInfo) error.details.push({ desc, value: requestInfo });
  return error;
}

function begin(request, handler) {
  const definition = request?.responseDefinition;
  appendAll(handler.responseHeader, definition?.responseHeaders);
  appendAll(handler.responseTrailer, definition?.responseTrailers);
  return definition ?? { response: {}, responseData: [] };
}

async function answerOnce(input, handler) {
  const requests = [];
  for await (const request of input) requests.push(request);
  const { response, responseDelayMs } = begin(requests[0], handler);
  const requestInfo = infoOf(requests, handler);
  if (responseDelayMs) await delay(responseDelayMs);
  if (response.case === "error") throw errorOf(response.value, requestInfo);
  return { payload: { data: response.value, requestInfo } };
}

async function* answerMany(input, handler) {
  let definition;
  let isFullDuplex = false;
  let unanswered = [];
  let sent = 0;
  async function answer() {
    const requests = unanswered;
    unanswered = [];
    const info = infoOf(requests, handler);
    const requestInfo = sent === 0 ? info : requests[0] && { requests: info.requests };
    if (definition.responseDelayMs) await delay(definition.responseDelayMs);
    return { payload: { data: definition.responseData[sent++], requestInfo } };
  }
  for await (const request of input) {
    if (!definition) [definition, isFullDuplex] = [begin(request, handler), request.fullDuplex];
    unanswered.push(request);
    if (isFullDuplex && sent === definition.responseData.length) break;
    if (isFullDuplex) yield await answer();
  }
  while (sent < definition?.responseData.length) yield await answer();
  if (definition?.error) throw errorOf(definition.error, sent === 0 && infoOf(unanswered, handler));
}

const { value: wanted } = await receive("ServerCompatRequest").next();
const adapter = connectNodeAdapter({
  interceptors: hasInterceptor ? [createServerInterceptor()] : [],
  jsonOptions: { registry },
  routes: (router) =>
    router.service(service, {
      unary: (request, handler) => answerOnce([request], handler),
      idempotentUnary: (request, handler) => answerOnce([request], handler),
      clientStream: answerOnce,
      serverStream: (request, handler) => answerMany([request], handler),
      bidiStream: answerMany,
    }),
});

const { useTls, httpVersion, serverCreds, clientTlsCert } = wanted;
const checksClient = clientTlsCert.length > 0;
const options = {
  cert: serverCreds?.cert,
  key: serverCreds?.key,
  ca: checksClient ? clientTlsCert : undefined,
  requestCert: checksClient,
};
const [plain, secure] =
  httpVersion === 2
    ? [http2.createServer, http2.createSecureServer]
    : [http.createServer, https.createServer];
const server = useTls ? secure(options, adapter) : plain(adapter);
await once(server.listen(0, "127.0.0.1"), "listening");
const { address: host, port } = server.address();
send("ServerCompatResponse", { host, port, pemCert: useTls ? serverCreds.cert : undefined });
