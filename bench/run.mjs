// Perdure beside its peers and the bare-storage floor:
//   node bench/run.mjs [--only sqlite|postgres|steps] [--rounds N] [--strict] [--chart FILE.svg]
// Needs Linux on x64, PostgreSQL's server programs, micromamba, and `unshare` and `ip`.
import { parseArgs } from "node:util";
import { drawChart } from "./chart.mjs";
import { runIsolated, runOnce } from "./contest.mjs";
import { startTemporal } from "./peers/temporal-server.mjs";
import { printMachine, printTable, printTargets, round } from "./report.mjs";
import { startPostgres, startRestate } from "./speed/servers.mjs";
import { median, WAIT } from "./speed/workloads.mjs";

const { values: options } = parseArgs({
  options: {
    rounds: { type: "string", default: "3" },
    only: { type: "string" },
    strict: { type: "boolean", default: false },
    chart: { type: "string" },
    isolated: { type: "boolean" },
  },
});

const CONTENDERS = [
  { name: "Perdure", script: ["speed/perdure.mjs"] },
  { name: "Floor", script: ["speed/floor.mjs"] },
  { name: "DBOS", isPeer: true, script: ["peers/dbos.mjs"], startServer: startPostgres },
  { name: "Restate", isPeer: true, script: ["peers/restate.mjs"], startServer: startRestate },
  { name: "Temporal", isPeer: true, script: ["peers/temporal.mjs"], startServer: startTemporal },
  { name: "OpenWorkflow", isPeer: true, script: ["peers/openworkflow.mjs"] },
  { name: "OpenWorkflow, driven", isPeer: true, script: ["peers/openworkflow.mjs", "driven"] },
];

const ON_POSTGRES = {
  name: "Perdure on PostgreSQL",
  script: ["speed/perdure.mjs", "postgres"],
  startServer: startPostgres,
};
const DBOS = CONTENDERS.find(({ name }) => name === "DBOS");
const crewOf = (size) => ({
  name: `${size} at work`,
  script: ["speed/workers.mjs", `${size}`],
  startServer: startPostgres,
});
const CREWS = [crewOf(1), crewOf(4)];
const STEPS = { name: "Steps in place", script: ["speed/steps.mjs"] };
const SECTIONS = { sqlite: CONTENDERS, postgres: [ON_POSTGRES, DBOS, ...CREWS], steps: [STEPS] };
if (options.only !== undefined && !Object.hasOwn(SECTIONS, options.only))
  throw new Error("--only takes sqlite, postgres or steps.");

const WORKLOADS = [
  { key: "throughput", name: "Three-step runs a second, 100 in flight", atLeast: 15 },
  { key: "latency", name: "One three-step run, median ms", atMost: 0.4 },
  { key: "chain", name: "Chain of 1,000 steps, ms", atMost: 0.35 },
  { key: "fanOut", name: "Fan-out of 1,000, ms", atMost: 0.07 },
];

async function compare() {
  printMachine();
  const sections = options.only ? [options.only] : Object.keys(SECTIONS);
  const passes = new Map(sections.flatMap((section) => SECTIONS[section]).map((contender) => [contender, []]));
  // In turns, so that a slow spell of the machine doesn't fall on one contender.
  for (let pass = 1; pass <= Number(options.rounds); pass++) {
    for (const [contender, results] of passes) {
      results.push(await runOnce(contender));
      console.error(
        `Round ${pass}, ${contender.name}: ${Object.entries(results.at(-1))
          .map(([key, value]) => `${key} ${value && round(value)}`)
          .join(", ")}`,
      );
    }
  }
  const figure = (contender, key) => median(passes.get(contender).map((result) => result[key] ?? Infinity));
  if (sections.includes("sqlite")) reportSqlite(figure);
  if (sections.includes("postgres")) reportPostgres(figure);
  if (sections.includes("steps")) reportSteps(figure);
}

function printFigures(contenders, figure) {
  const cell = (value) => (value === Infinity ? "not finished" : round(value));
  printTable(
    ["Workload", ...contenders.map(({ name }) => name)],
    WORKLOADS.map(({ key, name }) => [name, ...contenders.map((contender) => cell(figure(contender, key)))]),
  );
}

function reportSqlite(figure) {
  printFigures(CONTENDERS, figure);
  const engines = CONTENDERS.filter(({ name }) => name !== "Floor");
  if (options.chart) drawChart(options.chart, WORKLOADS, engines, figure);
  printTargets(
    WORKLOADS.map(({ key, name, ...target }) => {
      const peers = CONTENDERS.filter(({ isPeer }) => isPeer).map((peer) => figure(peer, key));
      const best = target.atLeast ? Math.max(...peers) : Math.min(...peers);
      return { name: `${name}: Perdure ÷ best peer`, value: figure(CONTENDERS[0], key) / best, ...target };
    }),
    options,
  );
}

function reportPostgres(figure) {
  printFigures([ON_POSTGRES, DBOS], figure);
  const [one, four] = CREWS.map((crew) => figure(crew, "attempts"));
  printTable(
    ["Workload", "One worker", "Four workers"],
    [[`Activities a second that each wait ${WAIT} ms, 20 at once in a worker`, round(one), round(four)]],
  );
  const againstDbos = WORKLOADS.map(({ key, name, atLeast }) => ({
    name: `${name}: Perdure on PostgreSQL ÷ DBOS`,
    value: figure(ON_POSTGRES, key) / figure(DBOS, key),
    ...(atLeast ? { atLeast: 5 } : { atMost: 0.5 }),
  }));
  printTargets([...againstDbos, { name: "Four workers ÷ one", value: four / one, atLeast: 3.5 }], options);
}

function reportSteps(figure) {
  const [step, inline] = [figure(STEPS, "step"), figure(STEPS, "inline")];
  printTable(
    ["Workload", "ctx.step", "Inline activity"],
    [["Chain of 1,000 on SQLite, ms", round(step), round(inline)]],
  );
  printTargets([{ name: "ctx.step ÷ inline activity", value: step / inline, atMost: 1 }], options);
}

if (options.isolated) await compare();
else runIsolated();
