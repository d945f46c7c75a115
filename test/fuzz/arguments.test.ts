import fc from "fast-check";
import { connect } from "perdure";
import { sqlite } from "perdure/sqlite";
import { FOREVER, formatDuration, parseDuration } from "../../shared/base/duration.js";
import { checkName } from "../../shared/base/names.js";
import { startTime } from "../../shared/store/start.js";
import { anyArgument, anyText, attempt, expectClear, fuzz, fuzzAccepting, textOf } from "./support.js";

const UNITS = {
  ms: 1,
  s: 1000,
  seconds: 1000,
  m: 60_000,
  min: 60_000,
  h: 3_600_000,
  d: 86_400_000,
  weeks: 604_800_000,
};

/** Noise spells other units too, such as "w" or "mins". Their first letters tell them apart. */
const unitOf = (name) => (/^(ms|milli)/.test(name) ? 1 : { ...UNITS, w: UNITS.weeks, y: 365 * UNITS.d }[name[0]]);

test("anything given as a duration is whole milliseconds, or is refused by name", () => {
  const nearly = textOf("0", "1", "9".repeat(400), ".", "-", "e", " ", "\n", "M", "constructor", ...Object.keys(UNITS));
  const part = fc.tuple(fc.constantFrom("0", "1", "2.5", ".5", "90"), fc.constantFrom(...Object.keys(UNITS)));
  const spoilt = fc.tuple(part, fc.option(nearly, { freq: 2 })).map((pieces) => pieces.flat().join(""));
  const sumOf = (text) =>
    [...text.toLowerCase().matchAll(/([\d.]+)\s*([a-z]+)/g)].reduce(
      (sum, [, amount, unit]) => sum + amount * unitOf(unit),
      0,
    );
  const check = (given) => {
    const parsed = attempt("The delay", () => parseDuration(given, "The delay"));
    if (!parsed) return false;
    expect(["string", "number"]).toContain(typeof given);
    const exact = Math.min(typeof given === "string" ? sumOf(given) : given, FOREVER);
    expect(parsed.value).toBe(exact > 0 ? Math.max(Math.round(exact), 1) : Math.round(exact));
    expect(exact >= 0).toBe(true);
    return true;
  };
  return fuzzAccepting(fc.oneof(nearly, spoilt, anyArgument), check, { accepted: [0.15, 0.35] });
});

test("a duration is the sum of its parts, and comes back from its own text", () => {
  const part = fc.tuple(fc.nat(100_000), fc.constantFrom("", " "), fc.constantFrom(...Object.keys(UNITS)));
  fuzz(
    fc.property(fc.array(part, { minLength: 1 }), fc.constantFrom("", " "), (parts, gap) => {
      const ms = parts.reduce((sum, [amount, , unit]) => sum + amount * UNITS[unit], 0);
      expect(parseDuration(parts.map((one) => one.join("")).join(gap), "")).toBe(ms);
      expect(parseDuration(formatDuration(ms), "")).toBe(ms);
    }),
  );
});

// A pattern that backtracks would need hours for these.
test.each(["1", " ", ".", "1.", "1 ", "1s ", "s"])(
  "a million times %j and then a stray character is refused",
  (unit) => {
    const text = `${unit.repeat(1_000_000)}!`;
    expect(attempt("It", () => parseDuration(text, "It"))).toBeUndefined();
    expect(attempt("It", () => checkName(text, "It"))).toBeUndefined();
    expect(attempt("startAt", () => startTime({ startAt: `2030-01-01T${text}` }, 0))).toBeUndefined();
  },
);

test("a name is taken exactly if it is 1 to 200 of the allowed characters, and not dots alone", () => {
  const allowed = new Set("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._:@+=-");
  const isName = (text) =>
    typeof text === "string" &&
    text.length <= 200 &&
    [...text].every((char) => allowed.has(char)) &&
    [...text].some((char) => char !== ".");
  const nearly = textOf(...".Z9_:@+=-/\\# \n\0\u212a", "..", "a".repeat(100), "a".repeat(99));
  const check = (given) => {
    expect(attempt("The id", () => checkName(given, "The id"))).toEqual(isName(given) ? { value: given } : undefined);
    return isName(given);
  };
  return fuzzAccepting(fc.oneof(nearly, anyArgument), check, { accepted: [0.05, 0.25] });
});

test("a start time is a Date, a number or ISO text, or is refused by name", () => {
  const nearly = textOf("2030-01-31", "0000-00-00", "T", "09:00", ":00", ".123", "24", "Z", "+01:00", "-99:99", " ");
  const iso = fc
    .tuple(fc.constantFrom("T09:00", "T09:00:00.123", "T25:00", ""), fc.constantFrom("Z", "+01:00", "-99:99", ""))
    .map(([time, offset]) => `2030-01-31${time}${offset}`);
  const check = (startAt) => {
    fc.pre(startAt !== undefined);
    const parsed = attempt("startAt", () => startTime({ startAt }, 0));
    if (!parsed) return false;
    // Text with a time and no offset would be another instant on every machine.
    if (typeof startAt === "string") expect(startAt).toMatch(/^[\d-]{10}(T.*(Z|[+-]\d\d:\d\d))?$/);
    else expect(typeof startAt === "number" || startAt instanceof Date).toBe(true);
    expect([Number.isInteger(parsed.value), parsed.value]).toEqual([true, new Date(startAt).getTime()]);
    return true;
  };
  return fuzzAccepting(fc.oneof(nearly, iso, fc.date(), anyArgument), check, { accepted: [0.25, 0.45] });
});

test("ISO text gives the instant that it names, and a day that the calendar lacks is refused", () => {
  const two = (number) => String(number).padStart(2, "0");
  const fields = [
    [2024, 2033],
    [1, 12],
    [27, 31],
    [0, 23],
    [0, 14],
  ].map(([min, max]) => fc.integer({ min, max }));
  const check = ([year, month, day, hour, offset]) => {
    const startAt = `${year}-${two(month)}-${two(day)}T${two(hour)}:00:00+${two(offset)}:00`;
    const exists = new Date(Date.UTC(year, month - 1, day)).getUTCDate() === day;
    const time = attempt("startAt", () => startTime({ startAt }, 0))?.value;
    expect(time).toBe(exists ? Date.UTC(year, month - 1, day, hour - offset) : undefined);
    return exists;
  };
  return fuzzAccepting(fc.tuple(...fields), check, { accepted: [0.8, 0.95] });
});

describe("cursors", () => {
  const client = connect({ backend: sqlite(":memory:") });
  const ids = Array.from({ length: 12 }, (_, index) => `run${index}`);
  beforeAll(async () => {
    for (const id of ids) await client.start("idle", null, { id });
    for (const id of ids) await client.signal("run0", id);
  });
  afterAll(() => client.close());

  test.each([
    ["runs", (options) => client.list(options)],
    ["events", (options) => client.events("run0", options)],
  ])("any cursor gives the rest of the %s, or is refused by name", async (member, read) => {
    const all = (await read({}))[member];
    const positions = new Map();
    for (let limit = 1; limit < all.length; limit++) positions.set((await read({ limit })).cursor, limit);
    const genuine = fc.constantFrom(...positions.keys());
    const nearly = textOf("r", "0", "1", "7", ".", "-", "9".repeat(9), "'", "%", "\n", " OR 1");
    const extended = fc.tuple(genuine, nearly).map((parts) => parts.join(""));
    const check = async (cursor) => {
      const page = await read({ cursor }).catch((error) => expectClear(error, "cursor"));
      if (!page && !positions.has(cursor)) return false;
      // A made-up cursor may point anywhere, but what follows it still comes in order and whole.
      expect(page?.[member]).toEqual(all.slice(positions.get(cursor) ?? all.length - page[member].length));
      return true;
    };
    const cursors = fc.oneof(genuine, extended, nearly, anyText, anyArgument);
    await fuzzAccepting(cursors, check, { accepted: [0.15, 0.4], runs: 500 });
  });

  test("pages of any sizes add up to the whole, each item once", () => {
    async function collect(sizes, read, name) {
      const all = [];
      let cursor;
      do {
        const page = await read({ cursor, limit: sizes[all.length % sizes.length] });
        all.push(...(page.runs ?? page.events).map((item) => item[name]));
        ({ cursor } = page);
      } while (cursor);
      return all;
    }
    return fuzz(
      fc.asyncProperty(fc.array(fc.integer({ min: 1, max: 14 }), { minLength: 1 }), async (sizes) => {
        expect(await collect(sizes, (page) => client.list(page), "id")).toEqual(ids.toReversed());
        expect(await collect(sizes, (page) => client.events("run0", page), "name")).toEqual([undefined, ...ids]);
      }),
      50,
    );
  });
});
