import http from "node:http";
import type { ServiceImpl } from "@connectrpc/connect";
import { GatewayService, OrderService } from "../../gen/shop/v1/shop_pb.js";
import { downstream, serve } from "./service.js";

const orders = downstream(OrderService);

const gateway: ServiceImpl<typeof GatewayService> = {
  async checkout({ item }) {
    const { shelf, suggestion } = await orders.placeOrder({ item });
    return { shelf, suggestion };
  },

  async *track({ item }) {
    for await (const { progress } of orders.watchOrder({ item })) yield { progress };
  },
};

// An edge service limits what strangers can ask for, and takes IDs from its own callers alone.
serve(http.createServer(), (router) => router.service(GatewayService, gateway), {
  maxTimeoutMs: 10_000,
  trust: ({ header }) => header.get("x-shop-key") === process.env.SHOP_KEY,
});
