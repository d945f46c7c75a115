// The messages Bind, Execute and Sync of PostgreSQL's protocol, as one text with a character for each byte.
// `pg` makes a buffer for each and copies every value into it apart, which is a good part of a step's time.
import type { Value } from "../sql/statement.js";

const int16 = (number: number) => String.fromCharCode(number >>> 8, number & 255);
const int32 = (number: number) =>
  String.fromCharCode(number >>> 24, (number >>> 16) & 255, (number >>> 8) & 255, number & 255);

const NULL = int32(-1);
const BEYOND_ASCII = /[\u0080-\uffff]/;
/** Every value is text, in both directions. */
const NO_FORMATS = int16(0);
const EXECUTE_AND_SYNC = `E${int32(9)}\0${int32(0)}S${int32(4)}`;

/** `name` is that of the prepared statement. Write the result as Latin-1. */
export function executeMessage(name: string, values: readonly Value[]): string {
  let bind = `\0${name}\0${NO_FORMATS}${int16(values.length)}`;
  for (let index = 0; index < values.length; index++) {
    const value = values[index];
    if (value === null || value === undefined) bind += NULL;
    else {
      const bytes =
        typeof value === "string" && BEYOND_ASCII.test(value) ? Buffer.from(value).toString("latin1") : `${value}`;
      bind += int32(bytes.length) + bytes;
    }
  }
  return `B${int32(bind.length + 6)}${bind}${NO_FORMATS}${EXECUTE_AND_SYNC}`;
}
