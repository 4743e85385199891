import { cors } from "@connectrpc/connect";
import { BAGGAGE } from "./baggage.js";
import { REQUEST_ID } from "./request-id.js";
import { PREVIOUS_ATTEMPTS, REFUSED, RETRY_PUSHBACK } from "./retry-headers.js";
import { TRACEPARENT } from "./traceparent.js";
import { TRACESTATE } from "./tracestate.js";

/** Connect's `cors` lists with this library's headers added. Add your `propagate` headers. */
export const corsHeaders: typeof cors = {
  allowedMethods: cors.allowedMethods,
  allowedHeaders: [
    ...cors.allowedHeaders,
    REQUEST_ID,
    TRACEPARENT,
    TRACESTATE,
    BAGGAGE,
    PREVIOUS_ATTEMPTS,
  ],
  exposedHeaders: [...cors.exposedHeaders, REQUEST_ID, RETRY_PUSHBACK, REFUSED],
};
