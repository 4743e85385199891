import { CallCredentials, type Metadata } from "@grpc/grpc-js";
import type { Scope } from "../../support/scope.js";

type Options = Parameters<CallCredentials["generateMetadata"]>[0];

/**
 * A call's `credentials`, whose generators run in `scope`. grpc-js runs them when the channel is
 * ready, for all waiting calls under the context of the first. It adds the channel's credentials
 * with `compose`, so those run in the scope too.
 */
export function scopedCredentials(
  scope: Scope,
  credentials = CallCredentials.createEmpty(),
): CallCredentials {
  return {
    generateMetadata: (options: Options): Promise<Metadata> =>
      scope(() => credentials.generateMetadata(options)),
    compose(other) {
      const both = credentials.compose(other);
      // grpc-js has a shorter way for a call with none.
      return both._equals(CallCredentials.createEmpty()) ? both : scopedCredentials(scope, both);
    },
    _equals: (other) => credentials._equals(other),
  };
}
