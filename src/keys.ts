import { type ContextKey, createContextKey } from "@connectrpc/connect";
import type { Database, Transaction } from "./database.js";
import { shared } from "./support/shared.js";

/* @__NO_SIDE_EFFECTS__ */
function key<T>(description: string, defaultValue: T): ContextKey<T> {
  return shared(`key ${description}`, () => createContextKey(defaultValue, { description }));
}

/** Who is calling. Logged as `userId`. */
export const kUserId = key<string | undefined>("userId", undefined);

/** The caller's credential. Never logged, and sent only where `propagate` lists it. */
export const kUserToken = key<string | undefined>("userToken", undefined);

/** Whether the caller may pass over ownership checks. */
export const kIsRootUser = key<boolean>("isRootUser", false);

/** Whom new records are credited to. */
export const kCreatedBy = key<string | undefined>("createdBy", undefined);

/** A label for a piece of work. Logged as `tag`. */
export const kTag = key<string | undefined>("tag", undefined);

/** The stack of the error that is being handled. Logged as `stack`. */
export const kStack = key<string | undefined>("stack", undefined);

/** Users loaded during this request, by ID. It has no default, which all requests would share. */
export const kUserCache = key<Map<string, unknown> | undefined>("userCache", undefined);

/** The database that repositories use. */
export const kDb = key<Database | undefined>("db", undefined);

/** The open transaction. `Database.transaction` sets it, and a background task clears it. */
export const kTransaction = key<Transaction | undefined>("transaction", undefined);

/** Whether repositories read rows `FOR UPDATE`. */
export const kRowLock = key<boolean>("rowLock", false);
