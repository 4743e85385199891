// What the code in the docs takes to be the reader's own.
type Shop = typeof import("../../gen/shop/v1/shop_pb.js");

declare const InventoryService: Shop["InventoryService"];
declare const OrderService: Shop["OrderService"];
declare const inventory: import("@connectrpc/connect").Client<Shop["InventoryService"]>;
declare const routes: (router: import("@connectrpc/connect").ConnectRouter) => void;
declare const baseUrl: string;
declare const item: string;
declare function verify(header: Headers): Promise<string>;
declare function isInternal(header: Headers): boolean;
declare function sendReceipt(item: string, signal: AbortSignal): Promise<void>;
declare function publish(message: { item: string; headers: object }): Promise<void>;
declare const message: { item: string; headers: Record<string, string> };
declare const server: import("node:http").Server;
declare const base: import("connectrpc-context").CancelContext;
declare const tasks: import("connectrpc-context").BackgroundTasks;
declare const app: import("hono").Hono;
