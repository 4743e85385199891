import type { DescMethod } from "@bufbuild/protobuf";
import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import { resolveFlag } from "../call/options.js";
import type { RpcRequest, RpcResponse } from "../carriers/connect/request.js";
import { sleep } from "../context/wait.js";
import { check, checkAtLeast, checkCount, checkFunction, checkPositive } from "../support/check.js";
import { warnOfUnknown } from "../support/warn.js";
import { parsePushback, RETRY_PUSHBACK } from "../wire/retry-headers.js";
import { DEADLINE_RACE_MS } from "../wire/timeout.js";
import { isRepeatable, type Series, seriesInterceptor } from "./series.js";
import { createThrottle, type ThrottleOptions } from "./throttle.js";

export interface RetryInterceptorOptions {
  /** The first attempt included. Default 3. */
  maxAttempts?: number;
  /** The first wait. Each wait varies by a fifth either way. Default 50. */
  initialBackoffMs?: number;
  /** Default 1,000, or `initialBackoffMs` if that is more. */
  maxBackoffMs?: number;
  /** Default 2. */
  backoffMultiplier?: number;
  /** The codes that are retried. Default: Unavailable. */
  codes?: readonly Code[];
  /** An attempt that has no answer or first message after this long is retried. Default: no limit. */
  perAttemptTimeoutMs?: number;
  /** On by default. With false, an outage multiplies the server's load by `maxAttempts`. */
  throttle?: ThrottleOptions | boolean;
  /**
   * Which methods are retried. Default: those that the schema declares idempotent or free of side
   * effects. A method that is neither may take effect twice.
   */
  applies?: (method: DescMethod) => boolean;
  /** Whether a server stream that `applies` covers is retried until its first message. Default false. */
  streams?: boolean;
}

const OPTIONS = [
  "maxAttempts",
  "initialBackoffMs",
  "maxBackoffMs",
  "backoffMultiplier",
  "codes",
  "perAttemptTimeoutMs",
  "throttle",
  "applies",
  "streams",
] as const;

/**
 * Retries failed calls as gRPC does, within their deadline. Before the client interceptor, each
 * attempt is a call with its own span and log line; after it, all the attempts are one call.
 *
 * @example
 * const interceptors = [createRetryInterceptor(), createClientInterceptor()];
 */
export function createRetryInterceptor(options: RetryInterceptorOptions = {}): Interceptor {
  const { maxAttempts = 3, initialBackoffMs = 50, backoffMultiplier = 2 } = options;
  const { maxBackoffMs = Math.max(1000, initialBackoffMs), codes = [Code.Unavailable] } = options;
  const {
    perAttemptTimeoutMs = Infinity,
    throttle: limits = true,
    applies = isRepeatable,
  } = options;
  warnOfUnknown("createRetryInterceptor", options, OPTIONS);
  checkCount(1, maxAttempts, "maxAttempts");
  checkAtLeast(0, initialBackoffMs, "initialBackoffMs");
  checkAtLeast(0, maxBackoffMs, "maxBackoffMs");
  checkPositive(backoffMultiplier, "backoffMultiplier");
  checkPositive(perAttemptTimeoutMs, "perAttemptTimeoutMs");
  const known = Array.isArray(codes) && codes.every((code) => typeof Code[code] === "string");
  check(known, "codes", "an array of Code values");
  checkFunction(applies, "applies");
  const streams = resolveFlag("streams", options.streams, false);
  const covers = (method: DescMethod): boolean =>
    (method.methodKind === "unary" || (streams && method.methodKind === "server_streaming")) &&
    applies(method);
  const throttle = createThrottle(limits, 0.1);

  async function retry(series: Series, { url }: RpcRequest): Promise<RpcResponse> {
    let backoffMs = initialBackoffMs;
    for (;;) {
      const limitAt = performance.now() + perAttemptTimeoutMs - DEADLINE_RACE_MS;
      let waitMs: number;
      try {
        return await series.attempt(perAttemptTimeoutMs);
      } catch (error) {
        if (series.ctx.err || !(error instanceof ConnectError)) throw error;
        const slow = error.code === Code.DeadlineExceeded && performance.now() >= limitAt;
        const retriable = slow || codes.includes(error.code);
        const pushbackMs = parsePushback(error.metadata.get(RETRY_PUSHBACK));
        if (!retriable && pushbackMs !== Infinity) throw error;
        const allowed = throttle?.fail(url) ?? true;
        waitMs = pushbackMs ?? Math.min(backoffMs, maxBackoffMs) * (0.8 + 0.4 * Math.random());
        backoffMs = pushbackMs === undefined ? backoffMs * backoffMultiplier : initialBackoffMs;
        const fits = waitMs + DEADLINE_RACE_MS < series.leftMs;
        if (!fits || series.made >= maxAttempts) throw series.giveUp(error);
        if (!allowed) {
          series.throttled++;
          throw series.giveUp(error);
        }
      }
      await sleep(series.ctx, waitMs);
    }
  }

  return seriesInterceptor("createRetryInterceptor()", "retries", covers, throttle, retry);
}
