/** On a slow or busy machine, `SHOP_SLOWDOWN=5` makes each of these times five times as long. */
const slowdown = Number(process.env.SHOP_SLOWDOWN ?? 1);

export const DEADLINE_MS = 1000 * slowdown;
export const RESERVE_MS = 200 * slowdown;
export const GRACE_MS = 500 * slowdown;
export const HEARTBEAT_MS = 100 * slowdown;

/** The inventory service gives its calls long to finish. A watch must not use that up. */
export const LONG_GRACE_MS = 30_000;
