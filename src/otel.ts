export { type OpenTelemetryOptions, openTelemetry } from "./integrations/otel/open-telemetry.js";
