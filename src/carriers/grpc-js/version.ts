import { credentials } from "@grpc/grpc-js";
import { check } from "../../support/check.js";

/**
 * Before 1.13, a generator of the channel's credentials can run under another call's context, and so
 * send one user's token with another's call. That release removed the method that is looked for here.
 */
export function checkVersion(): void {
  const isOlder = "_getConnectionOptions" in credentials.createInsecure();
  check(!isOlder, "@grpc/grpc-js", "version 1.13 or later");
}
