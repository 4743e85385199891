export type { CallRecord } from "./call/call-record.js";
export { callOptions, contextOf } from "./call/call-values.js";
export {
  getBaggage,
  getRequestId,
  getSpanId,
  getTraceId,
  withBaggage,
  withRequestId,
  withTraceId,
} from "./call/ids.js";
export type { Telemetry } from "./call/telemetry.js";
export { all } from "./context/all.js";
export { current, run } from "./context/ambient.js";
export {
  type BackgroundTasks,
  type BackgroundTasksOptions,
  createBackgroundTasks,
} from "./context/background-tasks.js";
export type { CancelContext, Context } from "./context/context.js";
export {
  background,
  todo,
  withCancel,
  withDeadline,
  withoutCancel,
  withTimeout,
  withValue,
} from "./context/derive.js";
export { describe } from "./context/describe.js";
export { getLogger, type LogFields, type Logger, logFields, withLogger } from "./context/logger.js";
export { abortable, afterFunc, sleep } from "./context/wait.js";
export { withSignal } from "./context/with-signal.js";
export { type ContextFetchOptions, contextFetch } from "./integrations/context-fetch.js";
export {
  type ExtractHeadersOptions,
  extractHeaders,
  type InjectHeadersOptions,
  injectHeaders,
} from "./integrations/header-carrier.js";
export {
  type AdmissionInterceptorOptions,
  createAdmissionInterceptor,
} from "./interceptors/admission-interceptor.js";
export {
  type ClientInterceptorOptions,
  createClientInterceptor,
} from "./interceptors/client-interceptor.js";
export {
  createRetryInterceptor,
  type RetryInterceptorOptions,
} from "./interceptors/retry-interceptor.js";
export {
  createServerInterceptor,
  type ServerInterceptorOptions,
} from "./interceptors/server-interceptor.js";
export { corsHeaders } from "./wire/cors-headers.js";
export { type DeadlineHop, getDeadlineTrail } from "./wire/deadline-trail.js";
