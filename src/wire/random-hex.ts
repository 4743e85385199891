const POOL_DIGITS = 4096;

let pool = "";
let used = 0;

/** `length` random hex digits. They are drawn in batches, since each draw has a fixed cost. */
export function randomHex(length: number): string {
  if (used + length > pool.length) {
    const bytes = crypto.getRandomValues(new Uint8Array(POOL_DIGITS));
    pool = new TextDecoder().decode(bytes.map((byte) => "0123456789abcdef".charCodeAt(byte & 15)));
    used = 0;
  }
  used += length;
  return pool.slice(used - length, used);
}
