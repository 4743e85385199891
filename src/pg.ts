export type { Database, QueryResult, Transaction } from "./context/database.js";
export { createDatabase } from "./integrations/pg/database.js";
