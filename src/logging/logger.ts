import { createContextKey } from "@connectrpc/connect";
import { current } from "../context/ambient.js";
import type { Context } from "../context/context.js";
import { nodeOf } from "../context/context-node.js";
import { withValue } from "../context/derive.js";
import type { Identity } from "../context/identity.js";
import { kStack, kTag, kUserId } from "../keys.js";
import { shared } from "../support/shared.js";
import { type AnyLogger, adaptLogger, type Logger } from "./adapt-logger.js";
import { loggable } from "./loggable.js";

/** A field that the context does not have is left out. */
export interface LogFields {
  requestId?: string;
  traceId?: string;
  spanId?: string;
  userId?: string;
  tag?: string;
  stack?: string;
}

function ignore(): void {}

const SILENT: Logger = {
  trace: ignore,
  debug: ignore,
  info: ignore,
  warn: ignore,
  error: ignore,
  fatal: ignore,
  child: () => SILENT,
};

export const kLogger = shared("logger", () =>
  createContextKey<Logger | undefined>(undefined, { description: "logger" }),
);

/** For each logger, its child for each set of IDs. */
const children = new WeakMap<Logger, WeakMap<Identity, Logger>>();

/**
 * The context's logger, as a child that writes the IDs on each line. Silent if none is set.
 *
 * @example
 * getLogger().info({ item }, "reserved");
 */
export function getLogger(ctx: Context = current()): Logger {
  const { identity } = nodeOf(ctx);
  const logger = ctx.value(kLogger);
  if (!logger) return SILENT;
  const known = children.get(logger) ?? new WeakMap<Identity, Logger>();
  let child = known.get(identity);
  if (!child) {
    child = logger.child(without(idFields(identity), logger.bindings?.()));
    children.set(logger, known.set(identity, child));
  }
  return child;
}

/** A child context in which `getLogger` writes to `logger`: pino, winston or `console`. */
export function withLogger(parent: Context, logger: AnyLogger): Context {
  return withValue(parent, kLogger, adaptLogger(logger));
}

/** A new object with the context's IDs, and its user ID, tag and stack. Never the token. */
export function logFields(ctx: Context = current()): LogFields {
  const ids = idFields(nodeOf(ctx).identity);
  return without({
    ...ids,
    userId: ctx.value(kUserId),
    tag: ctx.value(kTag),
    stack: ctx.value(kStack),
  });
}

/** Writes `error` with its stack to the context's logger. Returns whether that worked. */
export function logError(
  ctx: Context,
  error: unknown,
  message: string,
  level: "warn" | "error" = "error",
): boolean {
  try {
    const logger = getLogger(ctx);
    logger[level]({ err: loggable(error) }, message);
    return logger !== SILENT;
  } catch {
    return false;
  }
}

/** Like `logError`, and with no logger it writes to standard error. */
export function printError(ctx: Context, error: unknown, message: string): void {
  if (logError(ctx, error, message)) return;
  console.error(message, { ...logFields(ctx), err: loggable(error) });
}

/** Writes to the context's logger, or else as a warning of the process. */
export function logWarning(ctx: Context, message: string, fields = {}): void {
  try {
    const logger = getLogger(ctx);
    if (logger !== SILENT) logger.warn(fields, message);
    else (globalThis.process?.emitWarning ?? console.warn)(`connectrpc-context: ${message}`);
  } catch {
    // A logger that throws changes no result.
  }
}

export function logInfo(ctx: Context, message: string, fields: Record<string, unknown>): void {
  try {
    getLogger(ctx).info(fields, message);
  } catch {
    // A logger that throws changes no result.
  }
}

function idFields({ requestId, trace }: Identity): Record<string, string | undefined> {
  return { requestId, traceId: trace?.traceId, spanId: trace?.spanId };
}

/** The fields that are set and that `known` does not have already. */
function without(
  fields: Record<string, string | undefined>,
  known?: Record<string, unknown>,
): Record<string, string> {
  const rest: Record<string, string> = {};
  for (const name in fields) {
    const value = fields[name];
    if (value !== undefined && value !== known?.[name]) rest[name] = value;
  }
  return rest;
}
