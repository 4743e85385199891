import type { RpcResponse } from "../carriers/connect/request.js";
import { mapReads } from "../carriers/connect/streams.js";
import { check, checkPositive } from "../support/check.js";
import { warnOfUnknown } from "../support/warn.js";

export interface ThrottleOptions {
  /** The tokens that each server starts with. Retries stop at half of them. Default 10. */
  maxTokens?: number;
  /** The tokens that a success earns; a failure or a hedge costs one. Default 0.1, in hedging 0.09. */
  tokenRatio?: number;
}

/** Checks the `throttle` option, and gives the throttle that it asks for. */
export function createThrottle(
  option: ThrottleOptions | boolean,
  ratio: number,
): Throttle | undefined {
  check(typeof option === "boolean" || option instanceof Object, "throttle", "a boolean or limits");
  if (!option) return undefined;
  const limits = option === true ? {} : option;
  warnOfUnknown("throttle", limits, ["maxTokens", "tokenRatio"]);
  const { maxTokens = 10, tokenRatio = ratio } = limits;
  return new Throttle(maxTokens, tokenRatio);
}

/** gRPC's retry throttle: when a server mostly fails, its callers stop adding to its load. */
export class Throttle {
  // In thousandths of a token, as in gRPC, so that the sums are exact.
  readonly #max: number;
  readonly #earned: number;
  /** Only servers that are short of tokens have an entry. */
  readonly #spent = new Map<string, number>();

  constructor(maxTokens: number, tokenRatio: number) {
    checkPositive(maxTokens, "throttle.maxTokens");
    check(tokenRatio >= 0.001, "throttle.tokenRatio", "a number, 0.001 or more");
    this.#max = maxTokens * 1000;
    this.#earned = Math.round(tokenRatio * 1000);
  }

  /** Counts a success, of any method: now, or for a stream at its first read, as a watch never ends. */
  countSuccess(url: string, res: RpcResponse): RpcResponse {
    if (!res.stream) {
      this.#earn(url);
      return res;
    }
    let isFirst = true;
    const message = mapReads(res.message, (iterator) => {
      const read = iterator.next();
      if (isFirst)
        read.then(
          () => this.#earn(url),
          () => {},
        );
      isFirst = false;
      return read;
    });
    return { ...res, message };
  }

  #earn(url: string): void {
    if (this.#spent.size === 0) return;
    const origin = serverOf(url);
    const spent = (this.#spent.get(origin) ?? 0) - this.#earned;
    if (spent > 0) this.#spent.set(origin, spent);
    else this.#spent.delete(origin);
  }

  /** Takes a token for an attempt that no failure has paid for, if one can be spared. */
  take(url: string): boolean {
    return (this.#spent.get(serverOf(url)) ?? 0) + 1000 < this.#max / 2 && this.fail(url);
  }

  /** Counts a failure, and returns whether it may be retried. */
  fail(url: string): boolean {
    const origin = serverOf(url);
    const spent = Math.min((this.#spent.get(origin) ?? 0) + 1000, this.#max);
    this.#spent.set(origin, spent);
    return spent < this.#max / 2;
  }
}

function serverOf(url: string): string {
  return new URL(url, "https://same-origin").origin;
}
