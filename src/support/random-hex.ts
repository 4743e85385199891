const DIGITS = "0123456789abcdef";
const POOL_DIGITS = 4096;

let pool = "";
let used = 0;

/** `length` random hex digits. They are drawn in batches, since each draw has a fixed cost. */
export function randomHex(length: number): string {
  if (used + length > pool.length) {
    const bytes = crypto.getRandomValues(new Uint8Array(POOL_DIGITS));
    for (let i = 0; i < POOL_DIGITS; i++) bytes[i] = DIGITS.charCodeAt((bytes[i] as number) & 15);
    pool = new TextDecoder().decode(bytes);
    used = 0;
  }
  used += length;
  return pool.slice(used - length, used);
}
