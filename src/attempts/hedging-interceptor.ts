import type { DescMethod } from "@bufbuild/protobuf";
import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import type { RpcResponse } from "../carriers/connect/request.js";
import type { CancelContext } from "../context/context.js";
import { withCancel } from "../context/derive.js";
import { sleep } from "../context/wait.js";
import { checkAtLeast, checkCount, checkFunction } from "../support/check.js";
import { warnOfUnknown } from "../support/warn.js";
import { parsePushback, RETRY_PUSHBACK } from "../wire/retry-headers.js";
import { DEADLINE_RACE_MS } from "../wire/timeout.js";
import { HedgingDelay } from "./hedging-delay.js";
import { HedgingOdds } from "./hedging-odds.js";
import { isRepeatable, type Series, seriesInterceptor } from "./series.js";
import { createThrottle, type ThrottleOptions } from "./throttle.js";

export interface HedgingInterceptorOptions {
  /**
   * The wait before each further attempt. Default: learnt from the method's recent times, and then
   * a method whose hedges do not win is left alone.
   */
  delayMs?: number;
  /** The first attempt included. Default 2. */
  maxAttempts?: number;
  /** On by default. With false, a slow server's load is multiplied by `maxAttempts`. */
  throttle?: ThrottleOptions | boolean;
  /**
   * Which unary methods are hedged; streams never are. Default: those that the schema declares
   * idempotent or free of side effects. A method that is neither may take effect twice.
   */
  applies?: (method: DescMethod) => boolean;
}

/** With the throttle's first tokens, this keeps the extra attempts within a tenth of the calls. */
const TOKEN_RATIO = 0.09;

/**
 * Starts another attempt when a call is slow, as gRPC's hedging does. The first answer wins, and
 * the other attempts are cancelled.
 *
 * @example
 * const interceptors = [createHedgingInterceptor(), createClientInterceptor()];
 */
export function createHedgingInterceptor(options: HedgingInterceptorOptions = {}): Interceptor {
  const { delayMs, maxAttempts = 2, throttle: limits = true, applies = isRepeatable } = options;
  warnOfUnknown("createHedgingInterceptor", options, [
    "delayMs",
    "maxAttempts",
    "throttle",
    "applies",
  ]);
  if (delayMs !== undefined) checkAtLeast(0, delayMs, "delayMs");
  checkCount(1, maxAttempts, "maxAttempts");
  checkFunction(applies, "applies");
  const throttle = createThrottle(limits, TOKEN_RATIO);
  const learnt = new WeakMap<DescMethod, { delay: HedgingDelay; odds: HedgingOdds }>();

  function hedge(
    series: Series,
    url: string,
    delayMs: number,
    odds?: HedgingOdds,
  ): Promise<RpcResponse> {
    return new Promise((resolve, reject) => {
      let running = 0;
      let stopped = false;
      let wait: CancelContext | undefined;

      /** Plans the next attempt in place of any that was planned. Returns whether there is one. */
      function plan(ms: number, mayStart: () => boolean): boolean {
        wait?.cancel();
        if (stopped || series.made >= maxAttempts) return false;
        if (!(ms + DEADLINE_RACE_MS < series.leftMs)) return false;
        const own = withCancel(series.ctx);
        wait = own;
        // On a busy event loop, a wait can have run out by the time that it is cancelled.
        const onWake = (): void => {
          if (!own.err && mayStart()) start();
          else if (running === 0 && series.ctx.err) reject(series.ctx.err);
        };
        sleep(own, ms).then(onWake, onWake);
        return true;
      }

      function permits(byThrottle = true): boolean {
        if (!byThrottle) series.throttled++;
        return byThrottle;
      }

      function start(): void {
        const attempt = series.attempt();
        if (running++ > 0) odds?.judge(attempt, sleep(series.ctx, delayMs));
        attempt.then(resolve, onFailure);
        plan(delayMs, () => (odds?.allowsHedge() ?? true) && permits(throttle?.take(url)));
      }

      function onFailure(error: unknown): void {
        running--;
        if (series.ctx.err || !isNonFatal(error)) {
          reject(error);
          return;
        }
        // A server that is overloaded gets no more, but may still answer an earlier attempt.
        const pushbackMs = parsePushback(error.metadata.get(RETRY_PUSHBACK)) ?? 0;
        const allowed = throttle?.fail(url);
        stopped ||= pushbackMs === Infinity || error.code === Code.ResourceExhausted;
        stopped ||= series.made < maxAttempts && !permits(allowed);
        if (!plan(pushbackMs, () => true) && running === 0) reject(series.giveUp(error));
      }

      start();
    });
  }

  return seriesInterceptor(
    "createHedgingInterceptor()",
    "hedges",
    (method) => method.methodKind === "unary" && applies(method),
    throttle,
    async (series, { method, url }) => {
      if (delayMs !== undefined) return await hedge(series, url, delayMs);
      const known = learnt.get(method) ?? { delay: new HedgingDelay(), odds: new HedgingOdds() };
      learnt.set(method, known);
      const startedAt = performance.now();
      const res = await hedge(series, url, known.delay.ms, known.odds);
      known.delay.record(performance.now() - startedAt);
      return res;
    },
  );
}

/** Whether the error is one server's trouble, and not the answer to the call. */
function isNonFatal(error: unknown): error is ConnectError {
  if (!(error instanceof ConnectError)) return false;
  return error.code === Code.Unavailable || error.code === Code.ResourceExhausted;
}
