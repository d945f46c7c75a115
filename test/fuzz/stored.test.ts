// The stored forms that format 2 added: differences of inputs, tokens, streams, the index of tags and limits' places.

import fc from "fast-check";
import { sqlite } from "perdure/sqlite";
import { checkId } from "../../shared/base/names.js";
import { hideTokens, maskTokens, newToken, runIdOfToken } from "../../shared/base/tokens.js";
import { BackendClient } from "../../shared/client/backend-client.js";
import { applyDelta, findDelta } from "../../shared/history/delta.js";
import { createDeps } from "../../shared/store/deps.js";
import { NO_PLACES, Places } from "../../shared/store/places.js";
import { Stream } from "../../shared/store/streams.js";
import { anyText, attempt, expectClear, fuzz, fuzzAccepting, textOf } from "./support.js";

const throughStorage = (json) => JSON.parse(Buffer.from(JSON.stringify(json)).toString());

const backend = sqlite(":memory:");
const deps = createDeps({ backend });
const client = new BackendClient(deps);
afterAll(() => client.close());

test("an input that is stored as a difference comes back whole, wherever its pieces are cut", () => {
  const piece = fc
    .tuple(textOf("ab", "😀", '"', "\\"), fc.integer({ min: 1, max: 60 }))
    .map(([text, n]) => text.repeat(n));
  const edit = fc.oneof({ arbitrary: fc.constant(undefined), weight: 5 }, piece);
  const check = (pieces) => {
    const base = JSON.stringify(pieces.map(([before]) => before));
    const input = JSON.stringify(pieces.map(([before, after = before]) => after));
    const parts = findDelta(base, input);
    if (parts) expect(applyDelta(base, throughStorage(parts))).toBe(input);
    return parts !== undefined;
  };
  return fuzzAccepting(fc.array(fc.tuple(piece, edit), { minLength: 1 }), check, { accepted: [0.5, 0.95], runs: 300 });
});

test("a token names its run whatever the id, and its secret is hidden wherever it stands in text", () => {
  const ids = fc.oneof(textOf("run", ".", "/", "é", "😀", " ", "pdcb."), fc.constant("界".repeat(200)));
  const check = ([id, before, after]) => {
    if (!attempt("id", () => checkId(id))) return false;
    const token = newToken(id);
    expect(runIdOfToken(token)).toBe(id);
    for (const change of [hideTokens, maskTokens])
      expect(change(before + token + after)).not.toContain(token.slice(-22));
    return true;
  };
  const around = textOf("https://x/", "a", ".", '"');
  return fuzzAccepting(fc.tuple(ids, around, around), check, { accepted: [0.3, 0.9], runs: 500 });
});

test("nothing but a callback's token is taken for one", async () => {
  const { id } = await client.start("flow");
  const tokens = fc.oneof(textOf("pdcb.", ".", "A".repeat(22), "YQ", "AA", "_w"), fc.constant(newToken(id)));
  const isRefused = (token) =>
    expect(client.callbacks.complete(token)).rejects.toMatchObject({ name: "NotFoundError" });
  await fuzz(fc.asyncProperty(tokens, isRefused), 300);
});

test("a stream gives each chunk once and in order from any index, whatever its batches and writers", async () => {
  const batch = fc.record({ writer: fc.nat(1), values: fc.array(anyText, { minLength: 1, maxLength: 3 }) });
  const batches = fc.array(batch, { maxLength: 45, size: "max" });
  const check = async (batches, start) => {
    const run = await backend.getRun((await client.start("flow")).id);
    const writers = [new Stream(deps, run), new Stream(deps, run)];
    for (const [id, { writer, values }] of batches.entries()) {
      const chunks = values.map((value) => ({ value: JSON.stringify(value) }));
      await writers[writer].append(chunks, `batch-${id}`);
    }
    await client.cancel(run.id, { force: true });
    const all = batches.flatMap(({ values }) => values).map((value, index) => ({ index, value }));
    const from = start % (all.length + 2);
    const read = [];
    for await (const chunk of client.stream(run.id, { from })) read.push(chunk);
    expect(read).toEqual(all.slice(from));
  };
  await fuzz(fc.asyncProperty(batches, fc.nat(), check), 30);
});

test("a search by tags of any text finds exactly the runs that have them all, newest first, in pages of any size", async () => {
  const text = fc.constantFrom("a", "A", "a ", "é", "e\u0301", "\ud800", "\ufffd", '","', "%", "constructor");
  const tags = fc.dictionary(text, fc.oneof(text, fc.constant("")), { maxKeys: 4, noNullPrototype: true });
  const runs = [];
  for (const own of fc.sample(tags, { seed: 1, numRuns: 300 }))
    runs.unshift({ ...(await client.start("flow", 0, { tags: own })), own });
  const check = async ([index, count, limit]) => {
    const wanted = Object.entries(runs[index].own).slice(0, count);
    if (wanted.length === 0) return false;
    const found = [];
    let cursor;
    do {
      const page = await client.list({ tags: Object.fromEntries(wanted), limit, cursor });
      found.push(...page.runs.map(({ id }) => id));
      cursor = page.cursor;
    } while (cursor);
    const hasAll = ({ own }) => wanted.every(([name, value]) => own[name] === value);
    expect(found).toEqual(runs.filter(hasAll).map(({ id }) => id));
    return true;
  };
  const searches = fc.tuple(fc.nat(299), fc.integer({ min: 1, max: 3 }), fc.integer({ min: 1, max: 5 }));
  await fuzzAccepting(searches, check, { accepted: [0.6, 0.95], runs: 150 });
});

test("a cursor that no search by tags could give is refused by name", async () => {
  const isRefused = async (cursor) =>
    expectClear(await client.list({ tags: { a: "b" }, cursor }).catch((error) => error), "cursor");
  // Two numbers and a digest are a place in the index, whether or not a run has it.
  const isPlace = (cursor) => /^\d{32}[\w-]{27}$/.test(cursor);
  const cursors = textOf("0".repeat(16), "~", "-", "a".repeat(26)).filter((cursor) => !isPlace(cursor));
  await fuzz(fc.asyncProperty(cursors, isRefused), 200);
});

test("places that are stored after every change never let more work run or begin than the limit allows", () => {
  const rules = fc.record({
    concurrency: fc.option(fc.integer({ min: 1, max: 4 }), { nil: undefined }),
    rate: fc.record({ count: fc.integer({ min: 1, max: 4 }), per: fc.integer({ min: 1, max: 100 }) }),
  });
  const moves = fc.array(fc.tuple(fc.constantFrom("admit", "begin", "leave"), fc.nat(5), fc.nat(15)), {
    maxLength: 150,
    size: "max",
  });
  const check = ([rule, moves]) => {
    const { concurrency = Infinity, rate } = rule;
    const [holders, begun] = [[], []];
    let [stored, now] = [NO_PLACES, 1];
    for (const [serial, [move, which, delay]] of moves.entries()) {
      now += delay;
      const places = new Places(stored, rule, now);
      const holder = holders[which % holders.length];
      if (move === "admit" && places.admit(`h${serial}`))
        holders.push({ name: `h${serial}`, startAt: places.startOf(`h${serial}`) });
      else if (move === "leave" && holder) places.leave(holders.splice(holders.indexOf(holder), 1)[0].name);
      else if (move === "begin" && holder?.startAt <= now && places.begin(holder.name)) begun.push(now);
      stored = throughStorage(places.toStored([]));
      if (holders.length > concurrency || begun.at(-1 - rate.count) > begun.at(-1) - rate.per)
        throw new Error(`Move ${serial} passes the limit: ${holders.length} have places, and work began at ${begun}`);
    }
    return begun.length > rate.count;
  };
  return fuzzAccepting(fc.tuple(rules, moves), check, { accepted: [0.3, 1], runs: 500 });
});
