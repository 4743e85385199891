import http2 from "node:http2";
import type { ServiceImpl } from "@connectrpc/connect";
import { current, run, sleep, withTimeout } from "connectrpc-context";
import { InventoryService, OrderService } from "../../gen/shop/v1/shop_pb.js";
import { downstream, serve, tasks } from "./service.js";

const inventory = downstream(InventoryService);

/** Nice to have: it gets 50 ms, and the order does not fail with it. */
async function suggestionFor(item: string): Promise<string> {
  using quick = withTimeout(current(), 50);
  try {
    return (await run(quick, () => inventory.suggest({ item }))).item;
  } catch {
    current().throwIfDone();
    return "a gift card";
  }
}

const orders: ServiceImpl<typeof OrderService> = {
  async placeOrder({ item }) {
    const { shelf } = await inventory.reserve({ item });
    const suggestion = await suggestionFor(item);
    // Stands for sending a receipt, which goes on after the answer.
    tasks.start((ctx) => sleep(ctx, 200));
    return { shelf, suggestion };
  },

  async *watchOrder({ item }) {
    for await (const { progress } of inventory.watchParcel({ item })) yield { progress };
  },
};

serve(http2.createServer(), (router) => router.service(OrderService, orders));
