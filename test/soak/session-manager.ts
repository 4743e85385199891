import { Http2SessionManager } from "@connectrpc/connect-node";

const ignore = () => {};

/** With the guard of "Survive a callee's restart" in docs/recipes.md. */
export class SessionManager extends Http2SessionManager {
  constructor(baseUrl) {
    // Connect leaves the 15-minute idle timer of a connection that was cut, so it gets none.
    super(baseUrl, { idleConnectionTimeoutMs: Infinity });
  }

  async request(...args) {
    const stream = await super.request(...args);
    stream.session?.off("error", ignore).on("error", ignore);
    return stream;
  }
}
