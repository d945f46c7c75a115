// How much work a number of worker processes do on one PostgreSQL, when activities mostly wait.
// This process is their client. Every crew gets the same work for each worker, and is timed from first start to last result.
import { fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { activity, connect, defineApp, startEngine, workflow } from "perdure";
import { postgres } from "perdure/postgres";
import { POSTGRES_URL } from "./servers.mjs";
import { timeShortRuns, WAIT, workflowBody } from "./workloads.mjs";

const CONCURRENCY = 20;
const RUNS_PER_WORKER = 400;
const backend = postgres(POSTGRES_URL);

if (process.send) {
  const wait = activity("wait", (value) => sleep(WAIT, value));
  const bench = workflow("bench", (input, ctx) => workflowBody(input, (_, value) => ctx.run(wait, value)));
  await startEngine({ app: defineApp({ workflows: [bench], activities: [wait] }), backend, concurrency: CONCURRENCY });
  process.on("disconnect", () => process.exit()).send("ready");
} else {
  const size = Number(process.argv[2]);
  await Promise.all(Array.from({ length: size }, () => once(fork(new URL(import.meta.url)), "message")));
  const client = connect({ backend });
  const execute = (input) => client.execute("bench", input);
  const inFlight = 2 * CONCURRENCY * size;
  await timeShortRuns(execute, { runs: inFlight, inFlight });
  const { perSecond } = await timeShortRuns(execute, { runs: RUNS_PER_WORKER * size, inFlight, patience: Infinity });
  process.stdout.write(`${JSON.stringify({ attempts: 3 * perSecond })}\n`, () => process.exit(0));
}
