// A server for Connect's streams over WebSocket. It hands each to a router as an ordinary request.
import { on } from "node:events";
import { createConnectRouter } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { WebSocketServer } from "ws";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";

/** Makes `server` serve `impl` over WebSocket, in JSON. A header that is not `allowed` is refused. */
export function acceptWebSockets(server, impl, { interceptors, allowed }) {
  const { handlers } = createConnectRouter({ interceptors }).service(ProbeService, impl);
  const sockets = new WebSocketServer({ server });
  sockets.on("connection", async (socket, request) => {
    const url = new URL(request.url, "http://localhost");
    const gone = new AbortController();
    socket.on("close", () => gone.abort());
    const frames = on(socket, "message", { close: ["close"] });
    const [metadata] = (await frames.next()).value ?? [];
    if (!metadata) return;
    const header = new Headers(JSON.parse(`${metadata}`.slice(1)));
    if ([...header.keys()].some((name) => !allowed.includes(name))) return socket.close(1008);
    for (const [name, value] of url.searchParams) header.set(name, value);
    header.set("content-type", "application/connect+json");

    async function* body() {
      for await (const [frame] of frames) {
        if (`${frame}` === "C") return;
        yield encodeEnvelope(0, frame.subarray(1));
      }
      throw gone.signal.reason;
    }
    const handler = handlers.find(({ requestPath }) => requestPath === url.pathname);
    const fields = { httpVersion: "2.0", method: "POST", url: url.href, signal: gone.signal };
    const response = await handler({ ...fields, header, body: body() });
    const own = [...response.header].filter(([name]) => !/^con(tent|nect)-/.test(name));
    socket.send(`M${JSON.stringify(own)}`);
    for await (const envelope of response.body) {
      socket.send(`${envelope[0] === 2 ? "S" : "B"}${Buffer.from(envelope.subarray(5))}`);
    }
  });
  return () => {
    for (const socket of sockets.clients) socket.terminate();
  };
}
