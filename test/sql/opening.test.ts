import { execFile } from "node:child_process";
import { join } from "node:path";
import { inspect, promisify } from "node:util";
import { activity, connect, workflow } from "perdure";
import { eventually, rejection } from "../support/waiting.js";
import { asAdmin, isPostgres, kind, open, rowsOf } from "./rig.js";
import { storeTest } from "./site.js";

const ROOT = join(__dirname, "../..");
const SECRET = "s3cret-word";
const node = (...args) => promisify(execFile)(process.execPath, args, { cwd: ROOT });

const echo = activity("echo", (value) => value);
const app = { workflows: [workflow("flow", (value, ctx) => ctx.run(echo, value))], activities: [echo] };

const changed = (url, parts) => Object.assign(new URL(url), parts).href;

/** The error of a first request, which must not hold the password anywhere. */
async function errorOf(url, options) {
  let backend;
  const error = await rejection(
    (async () => {
      backend = open(url, options);
      await backend.stats();
    })(),
  );
  await backend?.close();
  expect(inspect([error, backend], { depth: 3 })).not.toContain(SECRET);
  return `${error.name}: ${error.message}`;
}

storeTest("many workers can create the tables at once", async (site) => {
  const engines = await Promise.all(Array.from({ length: 6 }, () => site.engine(app)));
  expect(await Promise.all(engines.map(({ client }, i) => client.execute("flow", i)))).toEqual([0, 1, 2, 3, 4, 5]);
  expect(site.logs).toEqual([]);
});

storeTest("tables of a newer format are refused, and left as they are", async (site) => {
  await site.kit.create("r");
  await asAdmin(`UPDATE ${site.table("format")} SET version = 99`);
  expect(await errorOf(site.url)).toMatch(/^StorageError: .*newer Perdure \(format 99/);
  expect(await asAdmin(`SELECT version FROM ${site.table("format")}`)).toEqual([{ version: 99 }]);
});

storeTest(
  "a store that may not create its tables says that there are none, and one for reading writes nothing",
  async (site) => {
    for (const options of [{ create: false }, { readOnly: true }]) {
      expect(await errorOf(site.url, options)).toMatch(/^StorageError: There are no tables of Perdure/);
    }
    await site.kit.create("r");
    const reader = site.kitOf(site.backend(site.url, { readOnly: true }));
    expect(await reader.backend.getRun("r")).toMatchObject({ id: "r" });
    expect((await rejection(reader.create("s"))).message).toMatch(/only for reading/);
  },
);

storeTest("a wrong URL, port, password or database gets a clear error without the password", async (site) => {
  const { protocol, host } = new URL(site.url);
  for (const url of [
    `${protocol}//me:1/${SECRET}@${host}/db`,
    `${protocol}//me:${SECRET}#@${host}`,
    `me:${SECRET}@${host}`,
  ]) {
    expect(await errorOf(url)).toMatch(/^ValidationError: The database's URL can't be read/);
  }
  expect(await errorOf(5)).toMatch(/^ValidationError: \w+ needs a URL/);
  const closed = await site.relay();
  await closed.close();
  expect(await errorOf(changed(closed.url, { password: SECRET }))).toMatch(/ECONNREFUSED.*Check that the server is up/);
  expect(await errorOf(changed(site.url, { password: SECRET }))).toMatch(/Check the user and the password/);
  expect(await errorOf(changed(site.url, { pathname: "absent" }))).toMatch(/^StorageError: Can't use .*\/absent/);
});

// PgBouncer knows only the users in its own file.
if (kind !== "pgbouncer") {
  storeTest(
    "a user who may not change the schema is told what to do, and works once the printed SQL is applied",
    async (site) => {
      const { name } = site;
      const user = isPostgres ? name : `'${name}'@'%'`;
      const rights = "GRANT SELECT, INSERT, UPDATE, DELETE ON";
      await asAdmin(`CREATE USER ${user} ${isPostgres ? "PASSWORD" : "IDENTIFIED BY"} '${SECRET}'`);
      site.later(() => asAdmin(isPostgres ? `DROP OWNED BY ${user}; DROP USER ${user}` : `DROP USER ${user}`));
      await asAdmin(isPostgres ? `GRANT USAGE ON SCHEMA ${name} TO ${user}` : `${rights} ${name}.* TO ${user}`);
      const url = changed(site.url, { username: name, password: SECRET });
      expect(await errorOf(url)).toMatch(/denied.*perdure schema/);

      const { stdout } = await node(
        "dist/cli/main.js",
        "schema",
        ...(isPostgres ? ["postgres", "--schema", name] : ["mysql"]),
      );
      await site.pool(1, { multipleStatements: true }).query(stdout);
      if (isPostgres) await asAdmin(`${rights} ALL TABLES IN SCHEMA ${name} TO ${user}`);
      const { client } = await site.engine(app, { backend: site.backend(url) });
      expect(await client.execute("flow", "done")).toBe("done");
      expect(site.logs).toEqual([]);
    },
  );
}

storeTest("ids and names that differ only in case stay apart", async (site) => {
  const client = connect({ backend: site.backend() });
  for (const id of ["run", "Run", "RUN"]) expect((await client.start(id, id, { id, group: id })).created).toBe(true);
  expect((await client.get("Run")).input).toBe("Run");
  expect((await client.list({ workflow: "RUN" })).runs).toMatchObject([{ id: "RUN" }]);
  expect((await client.list({ group: "run" })).runs).toMatchObject([{ id: "run" }]);
});

storeTest("ids and groups may be any printable text, and those that only look alike stay apart", async (site) => {
  const { kit } = site;
  const long = "😀".repeat(199);
  const ids = [
    "auth0|123",
    "a",
    "a ",
    "é",
    "e\u0301",
    "e",
    "ß",
    "ss",
    "!",
    "*",
    "' \\t $1 ?",
    `${long}😀`,
    `${long}😁`,
  ];
  const ended = [];
  const watcher = site.backend();
  for (const id of ids) {
    const first = kit.newRun(id);
    const run = await kit.backend.createRun({ ...first, run: { ...first.run, group: id } });
    expect(run.incarnation).toBe(first.run.incarnation);
    site.later(watcher.watch(id, () => ended.push(id)));
    await kit.append(run, { head: { status: "completed" } });
  }
  for (const id of ids) {
    expect(await watcher.getRun(id)).toMatchObject({ id, slot: 1 });
    expect((await watcher.listRuns({ group: id, limit: 5 })).runs).toMatchObject([{ id, group: id }]);
  }
  await eventually(() => new Set(ended).size === ids.length);
  for (const id of ["a\tb", "a\u0000", "\ud800", "😀".repeat(257), "a".repeat(1025), "a\u007f"]) {
    expect((await rejection(kit.create(id))).message).toMatch(/can't be stored as a name/);
  }
});

storeTest(
  "a user's pool of one connection serves a worker, whatever its settings, and is left as it was",
  async (site) => {
    const odd = isPostgres ? { types: { getTypeParser: () => () => "odd" } } : { charset: "latin1", nestTables: true };
    const pool = site.pool(1, odd);
    const settings = "SELECT @@autocommit, @@wait_timeout, @@innodb_lock_wait_timeout";
    if (!isPostgres) await pool.query("SET autocommit = 0, sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI_QUOTES'");
    const ask = () => rowsOf(pool, isPostgres ? "SELECT 1" : settings);
    const before = await ask();
    const engine = await site.engine(app, { backend: site.backend(pool) });
    const client = connect({ backend: site.backend() });
    for (const text of ["\u0000 \ud800 😀 ' \\ ? $1 \t\n", "é\\'😀".repeat(100_000)]) {
      expect((await client.execute("flow", text)) === text).toBe(true);
    }
    await engine.stop();
    expect(await ask()).toEqual(before);
  },
);

storeTest("a process that only starts a run ends by itself, and the run is stored", async (site) => {
  const name = isPostgres ? "postgres" : "mysql";
  const backend = `require("perdure/${name}").${name}(process.argv[1])`;
  await node("-e", `require("perdure").connect({ backend: ${backend} }).start("flow", 1, { id: "r" })`, site.url);
  expect(await site.kit.backend.getRun("r")).toMatchObject({ id: "r" });
});
