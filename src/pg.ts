export type { Database, QueryResult, Transaction } from "./database.js";
export { contextPool } from "./integrations/pg/context-pool.js";
export { createDatabase } from "./integrations/pg/database.js";
