export function rolledBack(why: string, cause?: unknown): Error {
  return new Error(`the transaction was rolled back: ${why}`, { cause });
}

export function connectionGone(cause: unknown): Error {
  return rolledBack("a statement was cancelled or the connection was lost", cause);
}

/** Its code is the SQLSTATE `transaction_resolution_unknown`. */
export function outcomeUnknown(why: string, cause?: unknown): Error {
  const message = `the outcome of the transaction is unknown: ${why}`;
  return Object.assign(new Error(message, { cause }), { code: "08007" });
}
