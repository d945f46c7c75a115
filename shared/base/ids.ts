import { randomFillSync, randomInt, randomUUID } from "node:crypto";

const prefixes = new Uint32Array(2 ** 14);
let next = 0;
let left = 0;

/**
 * A random UUID that sorts close to the one before, so that the runs of one commit share pages of the index by id.
 * The first eight digits are drawn in advance and given out in order, from any place on. So ids that are cut short
 * collide no more often than others do.
 */
export function nearbyUuid(): string {
  if (left === 0) {
    randomFillSync(prefixes).sort();
    next = randomInt(prefixes.length);
    left = prefixes.length;
  }
  left--;
  const prefix = prefixes[next++ % prefixes.length] as number;
  return prefix.toString(16).padStart(8, "0") + randomUUID().slice(8);
}
