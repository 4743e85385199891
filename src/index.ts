export {
  type AdmissionInterceptorOptions,
  createAdmissionInterceptor,
} from "./admission/admission-interceptor.js";
export {
  createHedgingInterceptor,
  type HedgingInterceptorOptions,
} from "./attempts/hedging-interceptor.js";
export {
  createRetryInterceptor,
  type RetryInterceptorOptions,
} from "./attempts/retry-interceptor.js";
export type { ThrottleOptions } from "./attempts/throttle.js";
export type { CallRecord } from "./call/call-record.js";
export { contextOf } from "./call/context-of.js";
export type { TimeoutOption } from "./call/options.js";
export type { Telemetry } from "./call/telemetry.js";
export { callOptions } from "./carriers/connect/call-values.js";
export {
  type ClientInterceptorOptions,
  createClientInterceptor,
} from "./carriers/connect/client-interceptor.js";
export { continueWith } from "./carriers/connect/continue-with.js";
export {
  createServerInterceptor,
  type ServerInterceptorOptions,
} from "./carriers/connect/server-interceptor.js";
export { type ContextFetchOptions, contextFetch } from "./carriers/fetch/context-fetch.js";
export { type ContextHandlerOptions, contextHandler } from "./carriers/fetch/context-handler.js";
export {
  type ExtractHeadersOptions,
  extractHeaders,
  type InjectHeadersOptions,
  injectHeaders,
} from "./carriers/headers.js";
export { current, run } from "./context/ambient.js";
export type { CancelContext, Context } from "./context/context.js";
export {
  background,
  type DeadlineOptions,
  todo,
  withCancel,
  withDeadline,
  withoutCancel,
  withTimeout,
  withValue,
} from "./context/derive.js";
export { describe } from "./context/describe.js";
export { abortable, afterFunc, sleep } from "./context/wait.js";
export { withSignal } from "./context/with-signal.js";
export {
  getBaggage,
  getRequestId,
  getSpanId,
  getTraceId,
  withBaggage,
  withRequestId,
  withTraceId,
} from "./ids/ids.js";
export { getPriority, type Priority, withPriority } from "./ids/priority.js";
export type { AnyLogger, Logger } from "./logging/adapt-logger.js";
export { getLogger, type LogFields, logFields, withLogger } from "./logging/logger.js";
export { type AllOptions, all } from "./tasks/all.js";
export {
  type BackgroundTaskOptions,
  type BackgroundTasks,
  type BackgroundTasksOptions,
  createBackgroundTasks,
} from "./tasks/background-tasks.js";
export { shield } from "./tasks/shield.js";
export { corsHeaders } from "./wire/cors-headers.js";
export { type DeadlineHop, getDeadlineTrail } from "./wire/deadline-trail.js";
