// gRPC straight on node:http2, several times cheaper than a real client, to generate load.
import type { ClientHttp2Session, OutgoingHttpHeaders } from "node:http2";

/** A framed message whose `text` is "hello". */
export const MESSAGE = Buffer.from([0, 0, 0, 0, 7, 10, 5, ...Buffer.from("hello")]);

/** Makes a call, and resolves with its gRPC status (-1 if it has none) and the bytes it got. */
export function rawCall(
  session: ClientHttp2Session,
  method: string,
  headers: OutgoingHttpHeaders,
  signal?: AbortSignal,
): Promise<{ status: number; bytes: number }> {
  return new Promise((resolve) => {
    const result = { status: -1, bytes: 0 };
    const note = (fields: OutgoingHttpHeaders): void => {
      result.status = Number(fields["grpc-status"] ?? result.status);
    };
    session
      .request(
        {
          ":method": "POST",
          ":path": `/probe.v1.ProbeService/${method}`,
          "content-type": "application/grpc",
          te: "trailers",
          ...headers,
        },
        { signal },
      )
      .on("response", note)
      .on("trailers", note)
      .on("data", (chunk: Buffer) => {
        result.bytes += chunk.length;
      })
      .on("error", () => resolve(result))
      .on("close", () => resolve(result))
      .end(MESSAGE);
  });
}
