// Libraries such as nanoid and uuid fill a pool of secure random bytes once for many ids, so workflow code can draw from
// it without asking `crypto` for anything. They do read the pool's length for each id, and that is where the draw is noticed.
import { types } from "node:util";
import { currentScope } from "../base/scope.js";
import { unrepeatableSource } from "./problems.js";

/** The size of a pool is a multiple of this. Keys, salts and nonces are smaller, and are left as they are. */
const POOL_UNIT = 128;
/** What one call of `getRandomValues` can fill. */
const MAX_POOL = 65_536;

/** Call it with a buffer that has just been filled with secure random bytes. */
export function watchIfPool(buffer: unknown): void {
  if (!types.isUint8Array(buffer) || buffer.byteLength % POOL_UNIT !== 0 || buffer.byteLength > MAX_POOL) return;
  if (buffer.byteLength === 0 || Object.hasOwn(buffer, "length")) return;
  Reflect.defineProperty(buffer, "length", {
    get() {
      const scope = currentScope();
      if (scope && scope.format > 1) scope.block(unrepeatableSource("a library's pool, such as nanoid's,"));
      return buffer.byteLength;
    },
  });
}
