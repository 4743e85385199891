export { recordArrival } from "./carriers/connect/record-arrival.js";
export {
  type ContextMiddlewareOptions,
  contextMiddleware,
} from "./carriers/node/context-middleware.js";
export { createShutdown, type ShutdownOptions } from "./carriers/node/shutdown.js";
