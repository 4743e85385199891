// Runs in the browser.
import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-web";
import * as library from "connectrpc-context";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { call } from "../support/calls.js";

function connect(protocol, baseUrl) {
  const create = protocol === "connect" ? createConnectTransport : createGrpcWebTransport;
  const interceptors = [library.createRetryInterceptor(), library.createClientInterceptor()];
  return createClient(ProbeService, create({ baseUrl, interceptors, useHttpGet: true }));
}

/** Makes a call under `ctx`, and gives what can be sent back to the test. */
function attempt(ctx, client, kind, text) {
  let id;
  const onHeader = (header) => {
    id = header.get("x-request-id");
  };
  return library
    .run(ctx, () => call(client, kind, { onHeader }, text))
    .then(
      (text) => ({ text, id }),
      (error) => ({ code: error.code, id: error.metadata.get("x-request-id") }),
    );
}

Object.assign(globalThis, { library, connect, attempt });
