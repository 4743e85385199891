import { subscribe } from "node:diagnostics_channel";

interface ClosingStream {
  readonly rstCode: number;
  readonly _readableState?: { readonly ended: boolean };
}

let latestAt: number | undefined;

/**
 * Node shows the reader of an HTTP/2 stream a reset with `NO_ERROR` as a clean end. From 22.17 it tells
 * this channel of the closing first, while the stream has not yet had that end.
 */
export function watchSilentResets(): void {
  if (latestAt !== undefined) return;
  latestAt = -Infinity;
  subscribe("http2.client.stream.close", (message) => {
    const { stream } = message as { stream: ClosingStream };
    if (!stream.rstCode && stream._readableState?.ended === false) latestAt = performance.now();
  });
}

/** Whether a stream has been reset in that way since `time`. An interceptor cannot learn whose it was. */
export function hadSilentReset(time: number): boolean {
  return (latestAt ?? -Infinity) >= time;
}
