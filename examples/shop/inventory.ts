import http2 from "node:http2";
import type { ServiceImpl } from "@connectrpc/connect";
import { current, sleep } from "connectrpc-context";
import { InventoryService } from "../../gen/shop/v1/shop_pb.js";
import { writeLedger } from "./ledger.js";
import { serve } from "./service.js";

// The sleeps stand for real work. A piano is slow to find, and so is what goes with a sofa.
const inventory: ServiceImpl<typeof InventoryService> = {
  async reserve({ item }) {
    writeLedger(item);
    await sleep(current(), item === "piano" ? 60_000 : 30);
    return { shelf: "A7" };
  },

  async suggest({ item }) {
    await sleep(current(), item === "sofa" ? 60_000 : 5);
    return { item: "a light bulb" };
  },

  async *watchParcel({ item }) {
    for (let stop = 1; ; stop++) {
      await sleep(current(), 30);
      yield { progress: `${item} at stop ${stop}` };
    }
  },
};

serve(http2.createServer(), (router) => router.service(InventoryService, inventory));
