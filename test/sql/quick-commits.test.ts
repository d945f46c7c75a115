// The prepared statements with which PostgreSQL stores a lone run's steps must do what its function does.
import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import { Connection as Wire } from "pg";
import { executeMessage } from "../../shared/backends/postgres/execute-message.js";
import { STREAK } from "../../shared/backends/sql/quick-commits.js";
import { raw } from "../../shared/backends/sql/statement.js";
import { STATUSES } from "../../shared/history/run.js";
import { seededRandom } from "../../shared/replay/random.js";
import { signal, taskOf } from "../../shared/testing/conformance/kit.js";
import { eventually, gate, rejection } from "../support/waiting.js";
import { asAdmin, createPlace, kind, rowsOf } from "./rig.js";
import { storeTest } from "./site.js";

const QUICK = /\0perdure_step_\d+\0/;
const TEXTS = ["", "plain", "é😀'\"\\\t\n", "\0\ud800", "$1"];

/** A store that has a connection for quick commits. `taken` says of each later one whether it stored its changes. */
async function warmStore(site, url = site.url) {
  const kit = site.kitOf(site.backend(url));
  const { quick } = kit.backend.database;
  const taken = [];
  const store = quick.store.bind(quick);
  quick.store = async (...args) => {
    const isStored = await store(...args);
    taken.push(isStored);
    return isStored;
  };
  let run = await kit.create("warm-up");
  await eventually(async () => {
    run = await kit.append(run);
    return taken.at(-1);
  });
  await kit.backend.erase(await kit.markDeleted(run));
  taken.length = 0;
  const inItsSession = (text) => quick.lender.lend((connection) => connection.query(raw(text)), "brief");
  return { kit, backend: kit.backend, taken, inItsSession };
}

/** Stores a new run together with its first turn, as a start in a worker's own process does. */
const open = (backend, created, turn) => Promise.all([backend.createRun(created), backend.append(turn)]);

const countsOf = async (backend) => Object.entries((await backend.stats()).runs).filter(([, count]) => count !== 0);

async function contentsOf({ table }) {
  const ofRuns = (name, order) =>
    asAdmin(`SELECT id, to_jsonb(t) - 'run' AS row FROM ${table(name)} AS t LEFT JOIN ${table("runs")} ON n = run
      ORDER BY id, ${order}`);
  return {
    runs: await asAdmin(`SELECT to_jsonb(r) - 'n' AS row FROM ${table("runs")} AS r ORDER BY id`),
    log: await ofRuns("log", "t.slot"),
    tasks: await ofRuns("tasks", "task"),
  };
}

if (kind === "postgres") {
  test("a statement's message has the bytes that pg would send", () => {
    const values = [...TEXTS, "x".repeat(70_000), "ÿ".repeat(200), 0, -1, 2 ** 53 - 1, null];
    const sent = [];
    const wire = new Wire({ stream: { writable: true, write: (bytes) => sent.push(Buffer.from(bytes)) } });
    wire.bind({ statement: "name", values: values.map((value) => value?.toString() ?? null) });
    wire.execute(null);
    wire.sync();
    const theirs = Buffer.concat(sent).toString("latin1");
    // pg spells out that each value is text, and so is the answer. With no codes at all, the protocol means the same.
    const codes = `\0${String.fromCharCode(values.length)}${"\0\0".repeat(values.length)}`;
    const ours = executeMessage("name", values);
    const expected = theirs.slice(5).replace(codes, "\0\0").replace("\0\x01\0\0E", "\0\0E");
    expect(ours.slice(5) === expected).toBe(true);
    expect([ours[0], Buffer.from(ours, "latin1").readInt32BE(1)]).toEqual(["B", ours.lastIndexOf("E") - 1]);
  });

  for (const seed of ["a", "b", "c"]) {
    storeTest(`any steps leave the same rows and answers as on a user's pool (seed ${seed})`, async (site) => {
      const random = seededRandom(seed);
      const pick = (list) => list[Math.floor(random() * list.length)];
      const { kit, backend, taken } = await warmStore(site);
      const other = await createPlace();
      site.later(other.remove);
      const usual = other.backend(site.pool(2));
      const onBoth = async (write) => {
        const answer = await write(backend);
        expect(answer).toEqual(await write(usual));
        return answer;
      };
      const stepOf = (previous) => {
        const due = pick([undefined, 0, ...[10, 1000, 1100, 60_000].map((wait) => Date.now() + wait)]);
        const build = pick([undefined, "one", "two"]);
        return kit.next(previous, {
          head: { status: pick(STATUSES), build, wakeAt: pick([undefined, due]) },
          events: signal(pick(TEXTS)),
          due,
          done: pick([[], [], [2], [4], [2, 4]]),
          messages: pick([[], [], [], [], [], [taskOf(previous, 2), taskOf(previous, 4)]]),
        });
      };
      const mistakes = [
        (run) => ({ ...run, slot: run.slot - 1 }),
        (run) => ({ ...run, slot: run.slot + 1 }),
        (run) => ({ ...run, incarnation: "another" }),
        (run) => ({ ...run, head: { ...run.head, status: pick(STATUSES) } }),
      ];

      const runs = new Map();
      for (let step = 0; step < 300; step++) {
        const id = `${pick(["r", "R", "é😀'"])}${Math.floor((random() * step) / 20)}`;
        const run = runs.get(id);
        if (!run || random() < 0.05) {
          const created = kit.newRun(id, { group: pick([undefined, "group"]) });
          const turn = stepOf(created.run);
          if ((await onBoth((store) => open(store, created, turn)))[1]) runs.set(id, turn.run);
        } else {
          const change = stepOf(random() < 0.15 ? pick(mistakes)(run) : run);
          if (change.run.slot > 0 && (await onBoth((store) => store.append(change)))) runs.set(id, change.run);
        }
        if (step % 10 === 9) expect(await contentsOf(site)).toEqual(await contentsOf(other));
      }
      await onBoth((store) => store.stats());
      expect(taken.filter(Boolean).length).toBeGreaterThan(100);
    });
  }

  describe.each(["before", "after"])("a connection that is cut %s a quick commit", (when) => {
    storeTest("leaves a step stored once", async (site) => {
      const relay = await site.relay();
      const { kit, backend } = await warmStore(site, relay.url);
      const first = await kit.create("r");
      const [, run] = await Promise.all([relay.cut(when, QUICK), kit.append(first, { head: { status: "waiting" } })]);
      expect(await backend.readLog(run, 0)).toHaveLength(2);
      expect(await countsOf(backend)).toEqual([["waiting", 1]]);
    });

    storeTest("leaves a new run stored once, and its caller is told that it made it", async (site) => {
      const relay = await site.relay();
      const { kit, backend } = await warmStore(site, relay.url);
      const created = kit.newRun("r");
      const turn = kit.next(created.run, { head: { status: "running" } });
      const [, answers] = await Promise.all([relay.cut(when, QUICK), open(backend, created, turn)]);
      expect(answers).toEqual([created.run, true]);
      expect(await countsOf(backend)).toEqual([["running", 1]]);
    });
  });

  storeTest("a quick commit that arrives after its writer has given it up does nothing", async (site) => {
    const relay = await site.relay();
    const { kit, backend } = await warmStore(site, relay.url);
    const created = kit.newRun("r");
    const turn = kit.next(created.run);
    const [deliver] = await Promise.all([relay.cut("late", QUICK), open(backend, created, turn)]);
    await backend.erase(await kit.markDeleted(turn.run));
    await deliver();
    expect([await contentsOf(site), await countsOf(backend)]).toEqual([{ runs: [], log: [], tasks: [] }, []]);
  });

  storeTest("a step of a run that stays locked lets other runs by, and is stored afterwards", async (site) => {
    const { kit, taken } = await warmStore(site);
    const [held, free] = [await kit.create("held"), await kit.create("free")];
    const connection = await site.begin();
    await connection.query(`SELECT FROM ${site.table("runs")} WHERE id = 'held' FOR UPDATE`);
    taken.length = 0;
    const waiting = kit.append(held);
    await eventually(() => taken.length > 0);
    expect([taken[0], (await kit.append(free)).slot]).toEqual([false, 1]);
    await connection.query("COMMIT");
    expect(await waiting).toEqual(await kit.backend.getRun("held"));
  });

  storeTest("a step that waits for a rival's lock loses the slot to it", async (site) => {
    const { kit, backend } = await warmStore(site);
    const first = await kit.create("r");
    const connection = await site.begin();
    const winner = await site.kitOf(backend.inTransaction(connection)).append(first, { head: { status: "pending" } });
    const losing = backend.append(kit.next(first, { head: { status: "failed" } }));
    await connection.query("SELECT pg_sleep(0.05); COMMIT");
    expect([await losing, await backend.getRun("r"), await countsOf(backend)]).toEqual([
      false,
      winner,
      [["pending", 1]],
    ]);
  });

  storeTest("a writer whose row has been folded into another still counts its runs", async (site) => {
    const { kit, backend } = await warmStore(site);
    const first = await kit.create("r");
    await asAdmin(`UPDATE ${site.table("writers")} SET id = 'folded ' || id, commits = -1`);
    const run = await kit.append(first, { head: { status: "waiting" } });
    expect([await backend.getRun("r"), await countsOf(backend)]).toEqual([run, [["waiting", 1]]]);
  });

  storeTest("a step that the server refuses gets the server's reason, and the next is stored", async (site) => {
    const { kit, backend } = await warmStore(site);
    const first = await kit.create("r");
    await asAdmin(`ALTER TABLE ${site.table("runs")} ADD CONSTRAINT picky CHECK (status <> 'failed')`);
    const error = await rejection(kit.append(first, { head: { status: "failed" } }));
    expect(error).toMatchObject({ name: "StorageError", message: expect.stringContaining("picky") });
    expect(await backend.readLog(await kit.append(first), 0)).toHaveLength(2);
  });

  storeTest("no commit skips the wait for the disk, whatever the session is set to", async (site) => {
    const url = new URL(site.url);
    url.searchParams.set("options", "-c synchronous_commit=off");
    const { kit, backend, taken, inItsSession } = await warmStore(site, url.href);
    const { rows } = await backend.database.use((connection) => connection.query(raw("SHOW synchronous_commit")));
    expect(rows).toEqual([["off"]]);
    await asAdmin(`ALTER TABLE ${site.table("log")} ADD setting text DEFAULT current_setting('synchronous_commit')`);
    const startAndStep = async (id) => {
      const created = kit.newRun(id);
      const turn = kit.next(created.run);
      await open(backend, created, turn);
      return kit.append(turn.run);
    };
    await startAndStep("a");
    expect(taken.splice(0)).toEqual([true, true]);

    await inItsSession("SET synchronous_commit = off");
    await startAndStep("b");
    expect(await asAdmin(`SELECT setting FROM ${site.table("log")}`)).toEqual(Array(6).fill({ setting: "on" }));
  });

  storeTest("its connection never goes back to the pool, and is closed with the store", async (site) => {
    const { backend, inItsSession } = await warmStore(site);
    const [[pid]] = (await inItsSession("SELECT pg_backend_pid()")).rows;
    const isConnected = async () => (await asAdmin(`SELECT FROM pg_stat_activity WHERE pid = ${pid}`)).length > 0;
    expect(await isConnected()).toBe(true);
    await backend.database.quick.idle();
    await eventually(async () => !(await isConnected()));

    const next = await warmStore(site);
    const connection = await next.backend.database.quick.lender.lend(async (lent) => lent, "brief");
    expect(connection.isFree()).toBe(true);
    await next.backend.close();
    expect(connection.isFree()).toBe(false);
  });

  storeTest("a read that comes while close() waits for a quick commit doesn't keep the store open", async (site) => {
    const { backend } = await warmStore(site);
    const { database } = backend;
    const wereAllBack = [];
    await backend.notices.close();
    await database.lender.idle();
    const ended = gate();
    const underWay = database.quick.lender.lend(() => ended, "brief");
    const disconnect = database.dialect.disconnect.bind(database.dialect);
    database.dialect.disconnect = () => {
      wereAllBack.push(database.lender.isIdle);
      return disconnect();
    };
    const closing = database.close();
    await setImmediate();
    await backend.listRuns({ limit: 1 });
    ended.open();
    await Promise.all([underWay, closing]);
    expect(wereAllBack).toEqual([true]);
  });

  storeTest("other work gets its connection if the server allows no more, while steps go on", async (site) => {
    const { name } = site;
    await site.kit.backend.stats();
    await asAdmin(`CREATE USER ${name} PASSWORD 'secret'; GRANT USAGE ON SCHEMA ${name} TO ${name};
      GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA ${name} TO ${name}`);
    site.later(() => asAdmin(`DROP OWNED BY ${name}; DROP USER ${name}`));
    const url = Object.assign(new URL(site.url), { username: name, password: "secret" });
    const { kit, backend, inItsSession } = await warmStore(site, url.href);
    let run = await kit.create("r");
    const [[pid]] = (await inItsSession("SELECT pg_backend_pid()")).rows;
    await asAdmin(`ALTER USER ${name} CONNECTION LIMIT 1;
      SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '${name}' AND pid <> ${pid}`);
    let isListed = false;
    const listing = backend.listRuns({ limit: 10 }).finally(() => {
      isListed = true;
    });
    const stepping = (async () => {
      while (!isListed) run = await kit.append(await sleep(50, run));
    })();
    const [{ runs }] = await Promise.all([listing, stepping]);
    expect([runs.map(({ id }) => id), await backend.getRun("r")]).toEqual([["r"], run]);
  });
} else {
  storeTest("behind a pooler, no session is left with settings or statements", async (site) => {
    const { kit } = site;
    const isDirect = jest.spyOn(kit.backend.database.dialect.quick, "isDirect");
    let run = await kit.create("r");
    while (run.slot < 5 * STREAK) run = await kit.append(run);
    expect(await Promise.all(isDirect.mock.results.map(({ value }) => value))).toEqual([false]);
    const pool = site.pool(10);
    const text = `SELECT current_setting('enable_seqscan') AS scans, count(*), pg_sleep(0.1) AS slept
      FROM pg_prepared_statements`;
    const sessions = await Promise.all(Array.from({ length: 10 }, () => rowsOf(pool, text)));
    expect(sessions.flat()).toEqual(Array(10).fill({ scans: "on", count: "0", slept: "" }));
  });
}
