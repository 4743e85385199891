import http2 from "node:http2";
import type { ServiceImpl } from "@connectrpc/connect";
import { current, sleep } from "connectrpc-context";
import { InventoryService } from "../../gen/shop/v1/shop_pb.js";
import { readLedger, writeLedger } from "./ledger.js";
import { serve } from "./service.js";
import { HEARTBEAT_MS, LONG_GRACE_MS } from "./times.js";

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

  async *watchLedger({ after }) {
    for (;;) {
      const items = readLedger()
        .slice(after)
        .map(({ item }) => item);
      after += items.length;
      yield { items };
      await sleep(current(), HEARTBEAT_MS);
    }
  },
};

serve(http2.createServer(), (router) => router.service(InventoryService, inventory), {
  graceMs: LONG_GRACE_MS,
});
