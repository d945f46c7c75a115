// npm run chaos. docs/faults.md has the method and the options.
import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { parseArgs } from "node:util";
import Database from "better-sqlite3";
import { connect } from "perdure";
import { isInstalled, SERVER_KINDS, startServer } from "../sql/servers.mjs";
import { auditRecords, auditRun, byRun, closeOrder, outputOf } from "./audit.mjs";
import { auditBooks, createBooks, isServer } from "./books.mjs";
import { Crew } from "./crew.mjs";
import { readJournal } from "./journal.mjs";
import { auditLimits, takenPlaces } from "./limits.mjs";
import { openBackend, smallDisk, startEmulators } from "./places.mjs";

const { values } = parseArgs({
  options: {
    kills: { type: "string", default: "200" },
    stops: { type: "string", default: "10" },
    only: { type: "string" },
  },
});
/** In each trial: of workers, and of the server. */
const [KILLS, STOPS] = [Number(values.kills), Number(values.stops)];
const ROLES = ["worker", "worker", "worker", "client", "client"];
const MAX_BACKLOG = 12;
/** For any one thing to come about. Only a failure, or a very busy machine, gets near it. */
const PATIENCE = 180_000;
/** On AWS only a deadline shows that a worker is dead. With the real ones a trial would spend its time waiting. */
const SHORT_DEADLINES = { checkUp: 6000, maxCheckUp: 12_000, claimSlack: 3000 };

/** One store under load, and the audit of it. */
class Trial {
  folder = mkdtempSync(join(tmpdir(), "perdure-chaos-"));
  journal = join(this.folder, "journal");
  cleanUps = [];
  deaths = [];
  kills = { worker: 0, client: 0 };
  stops = 0;

  begin(store, roles, timing) {
    writeFileSync(this.journal, "");
    this.store = store;
    this.crew = new Crew({ journal: this.journal, store, timing }, (death) => this.deaths.push(death));
    for (const role of roles) this.crew.hire(role);
  }

  lines(type) {
    return readJournal(this.journal).filter((line) => line.type === type);
  }

  async until(what, holds) {
    for (const deadline = Date.now() + PATIENCE; !(await holds()); await setTimeout(100)) {
      assert.deepEqual(this.deaths, []);
      assert(Date.now() < deadline, `Waited in vain for ${what}`);
    }
  }

  /** A server's stops are spread over the kills, which go on while it is down. */
  async killAtRandom(server) {
    const { crew } = this;
    await this.until("the first attempt", () => this.lines("ran").length > 0);
    while (this.kills.worker < KILLS) {
      if (server && this.stops * KILLS < STOPS * this.kills.worker) await this.beginStop(server);
      // Each new client brings new runs, which mustn't pile up faster than the store can work them off.
      const packed = new Set(this.lines("ran").flatMap(({ id, step }) => (step === "pack" ? id : [])));
      const isBehind = this.lines("started").filter(({ id }) => !packed.has(id)).length > MAX_BACKLOG;
      const wanted = isBehind || Math.random() < 0.75 ? "worker" : "client";
      const victims = crew.members.filter(({ role }) => role === wanted);
      const victim = victims[Math.floor(Math.random() * victims.length)];
      // Most die at work, and some while they start.
      if (Math.random() < 0.9) await victim.ready;
      await setTimeout(Math.random() * 400);
      await crew.kill(victim);
      crew.hire(victim.role);
      this.kills[victim.role]++;
      assert.deepEqual(this.deaths, []);
    }
    while (server && this.stops < STOPS) await this.beginStop(server);
    await this.restarting;
  }

  /** Stops the server while work is being done. It doesn't wait for the server to be back. */
  async beginStop(server) {
    await this.restarting;
    const before = this.lines("ran").length;
    await this.until("work on the running server", () => this.lines("ran").length > before);
    await setTimeout(Math.random() * 50);
    await server.kill();
    this.stops++;
    this.restarting = setTimeout(Math.random() * 1000)
      .then(server.start)
      .catch((error) => this.deaths.push(error.message));
  }

  get tally() {
    return `${this.kills.worker} kills of workers and ${this.kills.client} of clients`;
  }

  async audit() {
    await this.crew.dismiss("client");
    const backend = await openBackend(this.store);
    const client = connect({ backend });
    this.cleanUps.push(() => client.close());
    const outputs = new Map();
    for (const [id, lines] of byRun(readJournal(this.journal))) {
      if (await closeOrder(client, id)) outputs.set(id, undefined);
      else assert(lines.length === 1, `Run ${id} was acknowledged, and is gone`);
    }
    const blamed = new Set();
    for (const id of outputs.keys()) outputs.set(id, await outputOf(client, id, blamed, PATIENCE));
    await this.until("every place under a limit to be freed", async () => (await takenPlaces(backend)).length === 0);
    await auditRecords(client, outputs);
    await this.crew.dismiss();
    assert.deepEqual(this.deaths, []);
    const journal = readJournal(this.journal);
    auditLimits(journal, [...outputs.values()], { mustBeReached: this.kills.worker >= 100 });

    let repeats = 0;
    for (const [id, lines] of byRun(journal)) {
      if (!outputs.has(id)) continue;
      repeats += auditRun(id, lines, outputs.get(id), (await client.events(id)).events, await client.history(id));
    }
    assert(repeats > 0 || this.kills.worker < 100, "No kill cut an attempt off, so this proves little");
    let books = "";
    if (isServer(this.store)) {
      const placed = this.lines("starting").filter(({ id, isBooked }) => isBooked && outputs.has(id));
      const packed = [...outputs].map(([id, { marks }]) => [id, marks.pack]);
      const rows = await auditBooks(this.store, [...placed.map(({ id }) => [id, "placed"]), ...packed]);
      books = `; ${rows} rows written in transactions, each once`;
    } else if (typeof this.store === "string") {
      const db = new Database(this.store);
      assert.equal(db.pragma("integrity_check", { simple: true }), "ok");
      db.close();
    }
    if (typeof this.store === "string") {
      // Each run has one child, and there is no run that was rolled back.
      const counts = Object.entries((await client.stats()).runs).filter(([, count]) => count !== 0);
      assert.deepEqual(counts, [["completed", 2 * outputs.size]]);
    }
    const [starts, signals, attempts] = ["started", "signalled", "ran"].map((type) => this.lines(type).length);
    return `${starts} starts and ${signals} signals acknowledged, none lost; ${attempts} attempts, ${repeats} of them repeats of one that was never recorded; no limit exceeded and no place leaked; ${blamed.size} runs blocked for the kills and retried${books}`;
  }
}

async function onServer(trial, kind) {
  const server = await startServer(kind === "pgbouncer" ? "postgres" : kind, { durable: true });
  trial.cleanUps.push(server.remove);
  const front = kind === "pgbouncer" ? await startServer(kind, { behind: server.url }) : server;
  if (front !== server) trial.cleanUps.push(front.remove);
  await createBooks(front.url);
  trial.begin(front.url, ROLES);
  await trial.killAtRandom(server);
  return `${trial.tally}, ${trial.stops} hard stops of the server: ${await trial.audit()}`;
}

const TRIALS = {
  async sqlite(trial) {
    trial.begin(join(trial.folder, "chaos.db"), ROLES);
    await trial.killAtRandom();
    return `${trial.tally}: ${await trial.audit()}`;
  },

  async aws(trial) {
    const emulators = await startEmulators();
    trial.cleanUps.push(() => emulators.stop());
    trial.begin(emulators.config(), ROLES, SHORT_DEADLINES);
    await trial.killAtRandom();
    const summary = await trial.audit();
    assert.deepEqual(emulators.breaches, []);
    return `${trial.tally}: ${summary}`;
  },

  ...Object.fromEntries(SERVER_KINDS.map((kind) => [kind, (trial) => onServer(trial, kind)])),

  async disk(trial) {
    const disk = smallDisk(trial.folder, trial.journal);
    trial.cleanUps.push(disk.remove);
    trial.begin(join(disk.folder, "chaos.db"), ["worker", "worker", "client", "client"]);
    const pids = trial.crew.members.map(({ child }) => child.pid);
    await Promise.all(trial.crew.members.map(({ ready }) => ready));
    await trial.until("the first results", () => trial.lines("told").length >= 10);
    disk.fill(pids);
    // The log may have room left, and every lane may be waiting for a result by the time that is used up.
    await trial.until("a client to be refused", () => {
      if (trial.lines("refused").length > 0) return true;
      for (const { role, child } of trial.crew.members) if (role === "client") child.send("one more lane");
      return false;
    });
    const complaints = () => [trial.lines("refused"), trial.lines("logged")];
    await trial.until("clients and workers to meet the full disk", () =>
      complaints().every(({ length }) => length >= 10),
    );
    for (const { message } of complaints().flat()) assert.match(message, /chaos\.db: the disk .*is full/);
    disk.free(pids);
    const before = trial.lines("told").length;
    await trial.until("the same processes to go on", () => trial.lines("told").length >= before + 20);
    return `with ${disk.how}, clients were told "${trial.lines("refused")[0].message}"\n  ${await trial.audit()}`;
  },
};

assert(
  [KILLS, STOPS].every((count) => Number.isInteger(count) && count >= 0),
  "--kills and --stops take whole numbers.",
);
const names = values.only?.split(",") ?? Object.keys(TRIALS).filter((name) => name !== "pgbouncer");
assert(
  names.every((name) => Object.hasOwn(TRIALS, name)),
  `--only takes some of ${Object.keys(TRIALS).join(", ")}.`,
);
for (const name of names) {
  if (!values.only && SERVER_KINDS.includes(name) && !isInstalled(name)) {
    console.log(`${name}: NOT RUN, because its server isn't installed. docs/sql.md says how to install it.`);
    continue;
  }
  const trial = new Trial();
  const began = Date.now();
  const outcome = await TRIALS[name](trial).catch((error) => error);
  await Promise.all([trial.crew?.dismiss(), trial.restarting]);
  for (const cleanUp of trial.cleanUps.reverse()) await cleanUp();
  if (typeof outcome === "string") {
    console.log(`${name}: ${outcome} (${Math.round((Date.now() - began) / 1000)} s)`);
    rmSync(trial.folder, { recursive: true });
  } else {
    console.log(`${name} FAILED, and its files are in ${trial.folder}:`, outcome);
    process.exitCode = 1;
  }
}
