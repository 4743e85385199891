export {
  type ContextMiddlewareOptions,
  contextMiddleware,
} from "./integrations/node/context-middleware.js";
export { recordArrival } from "./integrations/node/record-arrival.js";
