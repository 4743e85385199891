import type { Context } from "./context.js";
import { ContextNode, nodeOf } from "./context-node.js";

/** Deeper levels are indented no further, which keeps the text linear in the size of the tree. */
const MAX_INDENT = 32;

/**
 * The path from the root to `ctx`, then a line for each live context below it that can be
 * cancelled. Keys appear by name; values never do. It is for people, and its format may change.
 */
export function describe(ctx: Context): string {
  const top = nodeOf(ctx);
  const lines: string[] = [];
  const todo = [{ node: top, path: pathOf(top), depth: 0 }];
  for (let next = todo.pop(); next; next = todo.pop()) {
    const { node, path, depth } = next;
    lines.push(`${"  ".repeat(Math.min(depth, MAX_INDENT))}${path}${stateOf(node)}`);
    for (const child of node.lifetime.children.reverse()) {
      if (!(child.node instanceof ContextNode) || child.poll()) continue;
      const path = pathFrom(node, child.node);
      if (path) todo.push({ node: child.node, path, depth: depth + 1 });
    }
  }
  return lines.join("\n");
}

/** The labels from the root down to `node`. */
export function pathOf(node: ContextNode): string {
  return pathFrom(undefined, node) as string;
}

/** The labels below `above` down to `node`; undefined if `node` is on another branch. */
function pathFrom(above: ContextNode | undefined, node: ContextNode): string | undefined {
  const labels: string[] = [];
  for (let at: ContextNode | undefined = node; at !== above; at = at.parent) {
    if (!at) return undefined;
    labels.push(at.label);
  }
  return labels.reverse().join(".");
}

function stateOf({ lifetime }: ContextNode): string {
  const ending = lifetime.poll();
  if (ending) return ` [${ending.message}]`;
  return lifetime.leftMs === Infinity ? "" : ` [${Math.ceil(lifetime.leftMs)} ms left]`;
}
