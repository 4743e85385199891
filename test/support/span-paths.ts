const KINDS = ["internal", "server", "client"];

const kindOrName = (span) => (span.kind === 0 ? span.name : KINDS[span.kind]);

/** Each span as the path from its root, such as "client>server>step", sorted. */
export function paths(spans, nameOf = kindOrName) {
  const byId = new Map(spans.map((span) => [span.spanContext().spanId, span]));
  const pathOf = (span) => {
    if (!span) return "remote";
    const parentId = span.parentSpanContext?.spanId;
    return parentId ? `${pathOf(byId.get(parentId))}>${nameOf(span)}` : nameOf(span);
  };
  return spans.map(pathOf).sort();
}
