import { Http2SessionManager } from "@connectrpc/connect-node";

export class SessionManager extends Http2SessionManager {
  constructor(baseUrl) {
    // Connect leaves the 15-minute idle timer of a connection that was cut, so it gets none.
    super(baseUrl, { idleConnectionTimeoutMs: Infinity });
  }
}
