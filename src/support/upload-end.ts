/** Taken now, so that a user's fake timers do not hold up the end of a stream. */
export const realSetTimeout = setTimeout;

/**
 * Node's HTTP/2 client cancels an upload by ending it cleanly and then resetting it. So that such an
 * upload does not look complete, `end` is called only when the reset can have come. There are two
 * timers, so that sockets are read between them.
 */
export function afterAnyReset(end: () => void): void {
  realSetTimeout(() => realSetTimeout(end, 1), 1);
}
