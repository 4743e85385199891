import { GuardedSessionManager } from "../../examples/shop/session-manager.js";

export class SessionManager extends GuardedSessionManager {
  constructor(baseUrl) {
    // Connect leaves the 15-minute idle timer of a connection that was cut, so it gets none.
    super(baseUrl, { idleConnectionTimeoutMs: Infinity });
  }
}
