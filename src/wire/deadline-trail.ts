import { Code, ConnectError } from "@connectrpc/connect";
import { DeadlineTrailSchema } from "../gen/connectrpc_context/v1/deadline_trail_pb.js";

/** One server that a DeadlineExceeded error came back through. */
export interface DeadlineHop {
  /** For example "shop.v1.OrderService/PlaceOrder". */
  method: string;
  /** The timeout that arrived with the call, if one did. */
  timeoutMs: number | undefined;
  /** The time from arrival to the error, the time of later hops included. */
  durationMs: number;
}

// Together these keep the detail well under the 8 KiB of metadata that gRPC peers accept.
const MAX_HOPS = 16;
const MAX_METHOD_LENGTH = 160;

/**
 * The hops that `error` came back through, outermost first. Empty if it has no trail.
 *
 * @example
 * await inventory.reserve({ item }).catch((error) => console.table(getDeadlineTrail(error)));
 */
export function getDeadlineTrail(error: unknown): DeadlineHop[] {
  if (!(error instanceof ConnectError)) return [];
  const [trail] = error.findDetails(DeadlineTrailSchema);
  return (trail?.hops ?? []).map(({ method, timeoutMs, durationMs }) => ({
    method,
    timeoutMs,
    durationMs,
  }));
}

export function isTrail(detail: ConnectError["details"][number]): boolean {
  return ("desc" in detail ? detail.desc.typeName : detail.type) === DeadlineTrailSchema.typeName;
}

/** Puts `hop` at the head of a DeadlineExceeded error's trail. With no hop, removes the trail. */
export function rewriteTrail(error: ConnectError, hop: DeadlineHop | undefined): void {
  // The innermost hops are kept, since that is where the time usually went.
  const inner = getDeadlineTrail(error).slice(1 - MAX_HOPS);
  error.details = error.details.filter((detail) => !isTrail(detail));
  if (!hop || error.code !== Code.DeadlineExceeded) return;
  const hops = [hop, ...inner].map((one) => ({
    ...one,
    method: one.method.slice(0, MAX_METHOD_LENGTH).replace(/[^ -~]/g, "?"),
  }));
  error.details.push({ desc: DeadlineTrailSchema, value: { hops } });
}
