import type { DeadlineHop } from "connectrpc-context";
import type { SpanData } from "./tracing.js";

const BAR_WIDTH = 40;

/** What each server saw. IDs are cut to their first 8 characters. */
export function hopTable(spans: SpanData[]): string {
  const rows = inOrder(spans)
    .filter(({ span }) => span.isServer)
    .map(({ span }) => [
      labelOf(span),
      `${span.attributes["shop.timeout_header"]}`,
      ms(Number(span.attributes["shop.left_ms"])),
      ...[span.attributes["shop.request_id"], span.traceId, span.spanId].map((id) =>
        `${id}`.slice(0, 8),
      ),
      statusOf(span),
    ]);
  return table([["hop", "timeout header", "left", "request", "trace", "span", "status"], ...rows]);
}

/** A bar for each span: solid where a service serves a call, shaded where it makes one. */
export function waterfall(spans: SpanData[]): string {
  const start = Math.min(...spans.map((span) => span.startMs));
  const total = Math.max(...spans.map((span) => span.startMs + span.durationMs)) - start;
  const column = (at: number): number => Math.round(((at - start) / total) * BAR_WIDTH);
  return table(
    inOrder(spans).map(({ span, depth }) => {
      const from = Math.min(column(span.startMs), BAR_WIDTH - 1);
      const length = Math.max(1, column(span.startMs + span.durationMs) - from);
      const bar = " ".repeat(from) + (span.isServer ? "█" : "░").repeat(length);
      return [" ".repeat(depth) + labelOf(span), bar, ms(span.durationMs), statusOf(span)];
    }),
  );
}

export function trailTable(hops: DeadlineHop[]): string {
  return table(
    hops.map((hop) => [
      hop.method,
      `received ${ms(hop.timeoutMs ?? Number.NaN)}`,
      `spent ${ms(hop.durationMs)}`,
    ]),
  );
}

/** Parents before their children, and siblings by their start. */
function inOrder(
  spans: SpanData[],
  parentId?: string,
  depth = 0,
): { span: SpanData; depth: number }[] {
  return spans
    .filter((span) => span.parentId === parentId)
    .sort((a, b) => a.startMs - b.startMs)
    .flatMap((span) => [{ span, depth }, ...inOrder(spans, span.spanId, depth + 1)]);
}

function labelOf({ service, name, isServer }: SpanData): string {
  return `${service} ${isServer ? "" : "→ "}${name.split("/")[1]}`;
}

/** In Connect's spelling, whichever protocol the hop speaks. */
function statusOf({ attributes }: SpanData): string {
  return `${attributes["rpc.status_code"]}`.toLowerCase().replace("cancelled", "canceled");
}

function ms(value: number): string {
  return Number.isNaN(value) ? "-" : `${Math.round(value)} ms`;
}

function table(rows: string[][]): string {
  const width = (column: number): number =>
    Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows
    .map((row) => `  ${row.map((cell, i) => cell.padEnd(width(i))).join("  ")}`.trimEnd())
    .join("\n");
}
