import { activity, connect, NonRetryableError, workflow } from "perdure";
import { refOf } from "../../shared/history/run.js";
import { claimBy, resultOf, taskOf } from "../../shared/testing/conformance/kit.js";
import { eventually, gate, rejection } from "../support/waiting.js";
import { asAdmin, checkOut, isPostgres, poolOf, serverUrl } from "./rig.js";
import { storeTest } from "./site.js";

const listener = workflow("listener", (_, ctx) => ctx.waitForSignal("go"));
const signalsOf = async (client, id) =>
  (await client.history(id)).entries.flatMap(({ events }) => events).filter(({ type }) => type === "signalled");

/** A table of the user's own, beside Perdure's. */
async function createLedger(site) {
  const table = `${site.name}.ledger`;
  await asAdmin(`CREATE TABLE ${table} (attempt integer PRIMARY KEY)`);
  return {
    add: (connection, attempt) => connection.query(`INSERT INTO ${table} VALUES (${attempt})`),
    read: async () => (await asAdmin(`SELECT attempt FROM ${table} ORDER BY attempt`)).map(({ attempt }) => attempt),
  };
}

describe("a start or a signal in the user's transaction", () => {
  storeTest("is unseen until that commits, and is then taken up by a worker", async (site) => {
    const { client } = await site.engine({ workflows: [listener] });
    const transaction = await site.begin();
    const handle = await client.start(listener, null, { id: "r", transaction });
    await client.signal("r", "go", "inside", { transaction });
    expect(await client.start(listener, null, { id: "r", transaction })).toMatchObject({ created: false });
    expect((await rejection(client.get("r"))).name).toBe("NotFoundError");
    await transaction.query("COMMIT");
    expect(await handle.result()).toBe("inside");
    expect((await client.stats()).runs).toMatchObject({ pending: 0, completed: 1 });
  });

  storeTest("leaves nothing behind if that is rolled back", async (site) => {
    const { client } = await site.engine({ workflows: [listener] });
    await client.start(listener, null, { id: "old" });
    const transaction = await site.begin();
    await client.start(listener, null, { transaction });
    await client.signal("old", "go", "undone", { transaction, dedupeKey: "k" });
    await transaction.query("ROLLBACK");
    await client.signal("old", "go", "kept", { dedupeKey: "k" });
    expect(await client.result("old")).toBe("kept");
    expect((await client.list()).runs).toMatchObject([{ id: "old" }]);
    expect((await client.stats()).runs).toMatchObject({ pending: 0, completed: 1 });
  });

  storeTest("replaces an ended run, with tags and a signal, only if that commits", async (site) => {
    const { client } = await site.engine({ workflows: [listener] });
    const optionsOf = (age) => ({ id: "r", reuseId: true, tags: { age }, signal: { name: "go", payload: age } });
    const tagged = async (age) => (await client.list({ tags: { age } })).runs.length;
    await client.execute(listener, null, optionsOf("old"));
    for (const [end, age] of [
      ["ROLLBACK", "old"],
      ["COMMIT", "new"],
    ]) {
      const transaction = await site.begin();
      expect(await client.start(listener, null, { ...optionsOf("new"), transaction })).toMatchObject({ created: true });
      await transaction.query(end);
      expect(await client.result("r")).toBe(age);
      expect([await tagged("old"), await tagged("new")]).toEqual(age === "old" ? [1, 0] : [0, 1]);
    }
    expect((await client.stats()).runs).toMatchObject({ pending: 0, completed: 1 });
  });

  storeTest("creates the tables if it is the first request, without committing the user's writes", async (site) => {
    const ledger = await createLedger(site);
    const pool = site.pool(1);
    const client = connect({ backend: site.backend(pool) });
    const transaction = await site.begin(pool);
    await ledger.add(transaction, 1);
    await client.start("flow", null, { id: "r", transaction });
    await transaction.query("ROLLBACK");
    expect([await ledger.read(), await site.kit.backend.getRun("r")]).toEqual([[], undefined]);
  });

  storeTest("that is refused leaves the transaction fit to go on", async (site) => {
    const ledger = await createLedger(site);
    const client = connect({ backend: site.backend() });
    await client.stats();
    await asAdmin(`ALTER TABLE ${site.table("runs")} ADD CONSTRAINT picky CHECK (id <> 'bad')`);
    const transaction = await site.begin();
    await ledger.add(transaction, 1);
    expect((await rejection(client.signal("absent", "go", null, { transaction }))).name).toBe("NotFoundError");
    expect((await rejection(client.start("flow", null, { id: "bad", transaction }))).name).toBe("StorageError");
    await Promise.all(["a", "b"].map((id) => client.start("flow", null, { id, transaction })));
    await transaction.query("COMMIT");
    expect([await ledger.read(), (await client.stats()).runs.pending]).toEqual([[1], 2]);
  });

  storeTest("from many transactions at once gives one run, and loses no signal", async (site) => {
    const client = connect({ backend: site.backend() });
    await client.stats();
    const pool = site.pool(6);
    const transactions = await Promise.all(Array.from({ length: 6 }, () => site.begin(pool)));
    const created = await Promise.all(
      transactions.map(async (transaction, i) => {
        // On MySQL this fixes a snapshot, which the others' commits won't be in.
        await transaction.query(`SELECT * FROM ${site.table("runs")}`);
        const { created } = await client.start("flow", null, { id: "r", transaction });
        await client.signal("r", "go", i, { transaction });
        await transaction.query("COMMIT");
        return created;
      }),
    );
    expect(created.filter(Boolean)).toHaveLength(1);
    expect((await signalsOf(client, "r")).map(({ payload }) => payload).sort()).toEqual([..."012345"]);
  });

  storeTest("under an old snapshot is stored, or fails with the server's own error for a conflict", async (site) => {
    const client = connect({ backend: site.backend() });
    await client.start("flow", null, { id: "r" });
    const transaction = await site.begin();
    if (isPostgres) await transaction.query("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ");
    await transaction.query(`SELECT * FROM ${site.table("runs")}`);
    await client.signal("r", "go", 1);
    const error = await client.signal("r", "go", 2, { transaction }).catch((failure) => failure);
    await transaction.query("COMMIT");
    // MariaDB checks snapshots as PostgreSQL does, from version 11.6 on.
    expect(isPostgres ? ["40001"] : [undefined, "ER_CHECKREAD"]).toContain(error?.code);
    expect((await signalsOf(client, "r")).map(({ payload }) => payload)).toEqual(error ? ["1"] : ["1", "2"]);
  });

  storeTest("is refused for a pool, a connection in no transaction, or one to another database", async (site) => {
    const client = connect({ backend: site.backend() });
    const refusalOf = async (transaction) => (await rejection(client.start("flow", null, { transaction }))).message;
    const pool = site.pool(1);
    for (const wrong of [pool, {}, null, "BEGIN"]) expect(await refusalOf(wrong)).toMatch(/A pool won't do/);
    const idle = await checkOut(pool);
    site.later(() => idle.release());
    expect(await refusalOf(idle)).toMatch(/is in none/);
    const elsewhere = poolOf(Object.assign(new URL(serverUrl), { pathname: isPostgres ? "template1" : "mysql" }).href);
    site.later(() => elsewhere.end());
    expect(await refusalOf(await site.begin(elsewhere))).toMatch(/Both must be in one database/);
    expect((await client.list()).runs).toEqual([]);
  });
});

describe("a transactional activity", () => {
  /** A worker whose one activity adds its attempt's number to the ledger, and then calls `then`. */
  async function booking(site, then, { backend, ...options } = {}) {
    const ledger = await createLedger(site);
    const retry = { maxAttempts: 3, initialDelay: 0 };
    const book = activity("book", { transactional: true, retry, ...options }, async (_, ctx) => {
      await ledger.add(ctx.transaction, ctx.attempt);
      await then(ctx, ledger);
      return ctx.attempt;
    });
    const flow = workflow("flow", (_, ctx) => ctx.run(book).catch(({ cause }) => cause.message));
    const { client } = await site.engine({ workflows: [flow], activities: [book] }, backend && { backend });
    return { client, ledger, run: async () => [await client.execute(flow), await ledger.read()] };
  }

  storeTest("keeps the writes of the attempt that succeeds, and of no other", async (site) => {
    const { run } = await booking(site, ({ attempt }) => attempt === 3 || Promise.reject(new Error("not yet")));
    expect(await run()).toEqual([3, [3]]);
  });

  storeTest("that fails for good writes nothing", async (site) => {
    const { run } = await booking(site, () => Promise.reject(new NonRetryableError("no")));
    expect(await run()).toEqual(["no", []]);
  });

  storeTest("that signals its own run and then reports progress doesn't wait for its own lock", async (site) => {
    const errors = [];
    const tell = activity("tell", { transactional: true }, async (_, { runId, transaction, progress }) => {
      await client.signal(runId, "told", "hello", { transaction });
      progress("signalled");
    });
    const flow = workflow("flow", (_, ctx) => ctx.run(tell).then(() => ctx.waitForSignal("told")));
    const logger = { ...console, error: (message) => errors.push(message) };
    const { client } = await site.engine({ workflows: [flow], activities: [tell] }, { logger, logLevel: "error" });
    expect([await client.execute(flow), errors]).toEqual(["hello", []]);
  });

  storeTest("that signals its own run can still emit, and its heartbeats are still stored", async (site) => {
    const [signalled, seen] = [gate(), gate()];
    const settings = { transactional: true, heartbeatTimeout: "1m" };
    const tell = activity("tell", settings, async (_, { runId, transaction, emit, progress }) => {
      await emit("before");
      await client.signal(runId, "told", "hello", { transaction, dedupeKey: "once" });
      await emit("after");
      progress("signalled");
      signalled.open();
      await seen;
      await emit("last");
    });
    const flow = workflow("flow", (_, ctx) => ctx.run(tell).then(() => ctx.waitForSignal("told")));
    const { client } = await site.engine({ workflows: [flow], activities: [tell] });
    await client.start(flow, undefined, { id: "r" });
    await signalled;
    await eventually(async () => /signalled/.test((await asAdmin(`SELECT * FROM ${site.table("tasks")}`))[0].record));
    seen.open();
    expect(await client.result("r")).toBe("hello");
    const chunks = [];
    for await (const { value } of client.stream("r")) chunks.push(value);
    expect([chunks, site.logs]).toEqual([["before", "after", "last"], []]);
  });

  storeTest("leaves other writes to its run as they are, even once its task or its run is gone", async (site) => {
    const { kit } = site;
    const { backend } = kit;
    const first = await kit.create("r");
    let run = await kit.append(first, { messages: [taskOf(first, 2), taskOf(first, 4)] });
    for (const task of [2, 4]) await backend.updateTask(run, task, claimBy("worker"));
    const put = (key) => backend.writeRecord(refOf(run), key, undefined, { revision: "1", value: "1" });
    const change = (task, how) => backend.updateTask(run, task, how);
    const beat = { type: "progress", progress: "1" };
    await backend.transact(run, 2, async () => {
      expect([await put("a"), await put("a")]).toEqual([true, false]);
      await Promise.all([change(4, beat), change(4, { type: "revoke" }), change(4, beat)]);
      expect(await backend.readTasks(run, [4])).toEqual([{ task: 4, state: "revoked" }]);
      run = await kit.append(run, { done: [2] });
      expect(await put("b")).toBe(true);
      await backend.erase(await kit.markDeleted(run));
      expect([await put("c"), await change(2, beat)]).toEqual([false, undefined]);
      return resultOf("done");
    });
    for (const table of ["records", "tasks"]) expect(await asAdmin(`SELECT * FROM ${site.table(table)}`)).toEqual([]);
  });

  storeTest("that times out writes nothing, even if its handler goes on", async (site) => {
    const late = gate();
    const overstay = async ({ abortSignal, transaction }, ledger) => {
      await eventually(() => abortSignal.aborted && late.isWanted);
      late.open(rejection(ledger.add(transaction, 9)));
    };
    const { run, ledger } = await booking(site, overstay, { timeout: "3s", retry: { maxAttempts: 1 } });
    expect(await run()).toEqual([expect.stringMatching(/3s/), []]);
    late.isWanted = true;
    expect((await late).message).toMatch(/used after its attempt had ended/);
    expect(await ledger.read()).toEqual([]);
  });

  storeTest("whose run is ended by force meanwhile writes nothing", async (site) => {
    const [begun, released] = [gate(), gate()];
    const { client, ledger } = await booking(site, () => begun.open() ?? released);
    await client.start("flow", null, { id: "r" });
    await begun;
    await client.cancel("r", { force: true });
    const claimed = () => asAdmin(`SELECT 1 FROM ${site.table("tasks")} WHERE state = 'claimed'`);
    await eventually(async () => (await claimed()).length === 0);
    released.open();
    // This waits for the attempt's transaction, and would fail if that had committed the same key.
    await ledger.add({ query: asAdmin }, 1);
    expect(await ledger.read()).toEqual([1]);
  });

  describe.each([
    ["before", [2, [2]]],
    ["after", [1, [1]]],
  ])("whose connection is cut %s its commit", (when, outcome) => {
    storeTest("writes once", async (site) => {
      const relay = await site.relay();
      const cut = ({ attempt }) => void (attempt === 1 && relay.cut(when, /COMMIT(?!TED)/, /perdure_activity/));
      const { run } = await booking(site, cut, { backend: site.backend(relay.url) });
      expect(await run()).toEqual(outcome);
    });
  });

  storeTest("that ends its own transaction fails, and says why", async (site) => {
    const end = ({ transaction }) => transaction.query("ROLLBACK");
    const { run } = await booking(site, end, { retry: { maxAttempts: 1 } });
    expect(await run()).toEqual([expect.stringMatching(/must not commit or roll back/), []]);
  });

  storeTest("can start a run in its transaction, once, and many share a small pool", async (site) => {
    const backend = site.backend(site.pool(2));
    const client = connect({ backend });
    const retry = { maxAttempts: 2, initialDelay: 0 };
    const spawn = activity("spawn", { transactional: true, retry }, async (_, { transaction, attempt }) => {
      await client.start("spawned", null, { transaction });
      if (attempt === 1) throw new Error("not yet");
    });
    const flow = workflow("flow", (_, ctx) => Promise.all(Array.from({ length: 10 }, () => ctx.run(spawn))));
    await site.engine({ workflows: [flow, workflow("spawned", () => {})], activities: [spawn] }, { backend });
    await client.execute(flow);
    expect((await client.list({ workflow: "spawned" })).runs).toHaveLength(10);
  });
});
