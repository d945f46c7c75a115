// Steps are ordinary activities. Local ones are faster, but a worker records several at once, so a crash can repeat
// steps that had finished, which no other contender allows. Their timeout is short, because Temporal waits that long for
// a task that was lost on its way to the worker.
import { measure, workflowBody } from "../speed/workloads.mjs";
import { startWorker } from "./temporal-worker.mjs";

const WORKFLOWS = `
import { proxyActivities } from "@temporalio/workflow";
const { echo } = proxyActivities({ startToCloseTimeout: "10s" });
export const bench = (input) => (${workflowBody})(input, (_, value) => echo(value));`;

const start = await startWorker(WORKFLOWS, { echo: async (value) => value });
await measure(async (input) => (await start("bench", `run-${input.seed}`, input)).result());
