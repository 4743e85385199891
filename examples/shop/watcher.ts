// A caller that follows the ledger, whichever process of the inventory service is there.
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { createGrpcTransport, Http2SessionManager } from "@connectrpc/connect-node";
import { type Context, callOptions, createClientInterceptor, sleep } from "connectrpc-context";
import { InventoryService } from "../../gen/shop/v1/shop_pb.js";
import { HEARTBEAT_MS } from "./times.js";

export interface Watcher {
  /** The items of the reservations that it has seen. */
  readonly items: string[];
  connections: number;
}

/** Watches until `ctx` ends. After a failure, it resumes from what it has seen. */
export function watchLedger(ctx: Context, baseUrl: string): Watcher {
  const watcher: Watcher = { items: [], connections: 0 };
  const sessionManager = new Http2SessionManager(baseUrl, { pingIntervalMs: 10_000 });
  const interceptors = [createClientInterceptor({ idleTimeoutMs: 10 * HEARTBEAT_MS })];
  const transport = createGrpcTransport({ baseUrl, sessionManager, interceptors });
  const inventory = createClient(InventoryService, transport);

  async function follow(): Promise<void> {
    for (let failures = 0; ; failures++) {
      try {
        watcher.connections++;
        const request = { after: watcher.items.length };
        for await (const { items } of inventory.watchLedger(request, callOptions(ctx))) {
          failures = 0;
          watcher.items.push(...items);
        }
      } catch (error) {
        const { code } = ConnectError.from(error);
        if (code !== Code.Unavailable && code !== Code.DeadlineExceeded) throw error;
      }
      await sleep(ctx, Math.min(20 * 2 ** failures, 1000));
    }
  }
  follow().catch((error) => {
    sessionManager.abort();
    if (!ctx.err) throw error;
  });
  return watcher;
}
