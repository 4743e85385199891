import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import { kCreatedBy, kIsRootUser, kUserId, kUserToken } from "connectrpc-context/keys";

/** Finds the caller by its bearer token. What it sets, any code in the call reads with `value`. */
export function createAuthInterceptor(users: ReadonlyMap<string, string>): Interceptor {
  return (next) => async (req) => {
    const token = req.header.get("authorization")?.replace(/^Bearer /i, "") ?? "";
    const user = users.get(token);
    if (user === undefined) throw new ConnectError("unknown token", Code.Unauthenticated);
    req.contextValues
      .set(kUserToken, token)
      .set(kUserId, user)
      .set(kIsRootUser, user === "root")
      .set(kCreatedBy, user);
    return await next(req);
  };
}
