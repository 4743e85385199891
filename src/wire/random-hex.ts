const POOL_BYTES = 512;
const DIGITS = "0123456789abcdef";

let pool = "";
let used = 0;

/** `length` random hex digits. They are drawn in batches, since each draw has a fixed cost. */
export function randomHex(length: number): string {
  if (used + length > pool.length) {
    const codes: number[] = [];
    for (const byte of crypto.getRandomValues(new Uint8Array(POOL_BYTES))) {
      codes.push(DIGITS.charCodeAt(byte >> 4), DIGITS.charCodeAt(byte & 15));
    }
    pool = String.fromCharCode(...codes);
    used = 0;
  }
  used += length;
  return pool.slice(used - length, used);
}
