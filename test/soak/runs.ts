// How often each call's handler has run at each hop. It is a file with a byte for each, so that it
// outlasts a killed process and takes no heap.
import { openSync, readSync, writeSync } from "node:fs";

export const HOPS = 3;

/** Returns a function that counts one more run of a call at the hop `index`, and gives the count. */
export function runCounter(file, index) {
  const fd = openSync(file, "r+");
  return (id) => {
    const [byte, at] = [Buffer.alloc(1), Number(id) * HOPS + index];
    readSync(fd, byte, 0, 1, at);
    byte[0]++;
    writeSync(fd, byte, 0, 1, at);
    return byte[0];
  };
}
