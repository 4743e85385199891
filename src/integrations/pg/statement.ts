import type { Client, QueryConfig, QueryResult, Submittable } from "pg";
import { check } from "../../support/check.js";

/** A query that talks to the connection itself, such as a cursor. */
export interface Streaming extends Submittable {
  handleError(error: unknown, connection: unknown): void;
  callback?: unknown;
}

/** The arguments of the driver's `query`, less a callback. */
export interface Statement {
  readonly config: string | (QueryConfig & { query_timeout?: number }) | Streaming;
  readonly values?: readonly unknown[] | undefined;
}

/** The arguments of `Database.query`, checked. */
export function plainStatement(text: string, values: readonly unknown[] | undefined): Statement {
  check(typeof text === "string", "text", "a string");
  check(values === undefined || Array.isArray(values), "values", "an array");
  return { config: text, values };
}

/** What a statement does to its transaction. */
export type Control =
  "begin" | "commit" | "rollback" | "savepoint" | "rollbackTo" | "release" | "modes";

const CONTROLS: readonly [Control, RegExp][] = [
  ["begin", /^(begin(\s+(work|transaction))?|start\s+transaction)\b/i],
  ["commit", /^(commit|end|prepare\s+transaction)\b(?!\s+prepared)/i],
  ["rollbackTo", /^rollback(\s+(work|transaction))?\s+to\b/i],
  ["rollback", /^(rollback|abort)\b(?!\s+prepared)/i],
  ["savepoint", /^savepoint\b/i],
  ["release", /^release\b/i],
  ["modes", /^set\s+transaction\b(?!\s+snapshot)/i],
];

const COMMENTS = /--.*|\/\*[\s\S]*?\*\//g;
/** Passes over nearly every statement without reading all of its text. */
const MAYBE_CONTROL =
  /^\s*(--|\/\*|begin|start|commit|end|prepare|rollback|abort|savepoint|release|set\s)/i;

/** The control that a statement begins with, and the text after it. */
export function controlOf(statement: Statement): { control?: Control; rest: string } {
  const text = textOf(statement);
  if (!MAYBE_CONTROL.test(text)) return { rest: "" };
  const plain = text.replace(COMMENTS, " ").trim();
  for (const [control, pattern] of CONTROLS) {
    if (pattern.test(plain))
      return { control, rest: plain.replace(pattern, "").replace(/;$/, "").trim() };
  }
  return { rest: "" };
}

/** How many times a statement's text says ROLLBACK TO. */
export function partialRollbacksIn(statement: Statement): number {
  const text = textOf(statement);
  if (!/rollback/i.test(text)) return 0;
  return (
    text.replace(COMMENTS, " ").match(/rollback(\s+(work|transaction))?\s+to\b/gi)?.length ?? 0
  );
}

/** Comments, and each kind of quoted text. */
const NOT_SQL =
  /--.*|\/\*[\s\S]*?\*\/|\bE'(?:[^'\\]|\\[\s\S]|'')*'|'[^']*'|"[^"]*"|(?<![\w$])(\$(?:[a-z_]\w*)?\$)[\s\S]*?\1/gi;

/** Whether a statement that commits may follow another in the text. */
export function mayCommitLater(statement: Statement): boolean {
  const text = textOf(statement);
  // A text with values cannot hold several statements.
  if (statement.values?.length || !text.includes(";")) return false;
  const plain = text.replace(NOT_SQL, " ");
  // The end of a comment may be left, if that had another inside it.
  return /(;|\*\/)\s*(commit|end|prepare\s+transaction)\b/i.test(plain);
}

function textOf({ config }: Statement): string {
  const text = typeof config === "string" ? config : (config as Partial<QueryConfig>)?.text;
  return typeof text === "string" && !isStreaming(config) ? text : "";
}

export function isStreaming(config: unknown): config is Streaming {
  return typeof (config as Partial<Submittable> | undefined)?.submit === "function";
}

/** The result of a control statement that did not have to be sent. */
export function resultOf(command: string): QueryResult {
  return { command, rowCount: null, oid: 0, rows: [], fields: [] };
}

const submitted = new WeakSet<Streaming>();

/** Whether the driver has had `query`, and so tells it of its errors. */
export function wasSubmitted(query: Streaming): boolean {
  return submitted.has(query);
}

type Timed = Client & { connectionParameters: { query_timeout?: number } };

/** The driver's `query_timeout` for this statement, or else for its connection. */
export function timeoutOf(client: Client, { config }: Statement): number {
  const own = (config as { query_timeout?: number } | undefined)?.query_timeout;
  return Number(own || (client as Timed).connectionParameters.query_timeout) || Infinity;
}

/**
 * Hands a statement to the driver without its `query_timeout`, which would stop only the waiting,
 * and leave the statement to run and even to commit.
 */
export function submit(client: Client, { config, values }: Statement): Promise<QueryResult> {
  const parameters = (client as Timed).connectionParameters;
  const { query_timeout } = parameters;
  const { callback, query_timeout: own } = config as { callback?: unknown; query_timeout?: number };
  const plain =
    (callback || own) && !isStreaming(config)
      ? {
          ...(config as QueryConfig),
          text: (config as QueryConfig).text,
          callback: undefined,
          query_timeout: 0,
        }
      : config;
  if (isStreaming(config)) submitted.add(config);
  parameters.query_timeout = 0;
  try {
    return client.query(plain as QueryConfig, values as unknown[]);
  } finally {
    parameters.query_timeout = query_timeout;
  }
}
