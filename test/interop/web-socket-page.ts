// Runs in the browser and on Node, with the newest connect-web.
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-web";
import * as library from "connectrpc-context";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { call } from "../support/calls.js";

const { background, continueWith, withBaggage, withRequestId, withTimeout } = library;

/** Makes one call, and gives what can be sent back to the test. Null `options` leave the library out. */
async function stream({ baseUrl, kind, options = {}, leftMs = Infinity, laterMs, timeoutMs }) {
  let record;
  const onCallEnd = ({ code, endReason, timeoutMs, peer }) => {
    record = { code, endReason, timeoutMs, peer };
  };
  const ctx = withTimeout(withBaggage(withRequestId(background(), "id"), "a", "b"), leftMs);
  globalThis.cancel = ctx.cancel;
  const interceptors = options ? [library.createClientInterceptor({ ...options, onCallEnd })] : [];
  if (laterMs) interceptors.push((next) => (r) => continueWith(withTimeout(ctx, laterMs), next, r));
  const client = createClient(ProbeService, createConnectTransport({ baseUrl, interceptors }));
  const result = await call(client, kind, library.callOptions(ctx, { timeoutMs })).then(
    (text) => ({ code: "OK", text }),
    (error) => ({ code: Code[error.code] }),
  );
  ctx.cancel();
  return { ...result, record };
}

Object.assign(globalThis, { stream });
