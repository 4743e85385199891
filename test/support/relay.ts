import { once } from "node:events";
import http from "node:http";
import { everyKind } from "./calls.js";
import { hop } from "./servers.js";

/** A server without the library that answers with the request headers that it got. */
export async function headerEcho(options) {
  const work = (hctx) => JSON.stringify(Object.fromEntries(hctx.requestHeader));
  const ends = await hop(everyKind(work), { ...options, interceptors: [] });
  return {
    ...ends,
    sent: async (options) => JSON.parse((await ends.client.unary({}, options)).text),
  };
}

/**
 * A hop that calls `headerEcho`. Returns a function that sends it raw header lines, as
 * [name, value] pairs, and gives the headers that went on.
 */
export async function relay({ server, client, around = (send) => send() } = {}) {
  const echo = await headerEcho({ client });
  const work = async (hctx) => JSON.stringify(await around(echo.sent, hctx));
  const { url } = await hop(everyKind(work), { wire: "connect/1.1", server });
  return async (...pairs) => {
    const headers = ["host", "127.0.0.1", "content-type", "application/json", ...pairs.flat()];
    const request = http.request(`${url}/probe.v1.ProbeService/Unary`, { method: "POST", headers });
    const [response] = await once(request.end("{}"), "response");
    const body = JSON.parse(Buffer.concat(await response.toArray()));
    return response.statusCode === 200 ? JSON.parse(body.text) : { failed: body };
  };
}
