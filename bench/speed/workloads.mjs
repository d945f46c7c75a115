// The work that every contender does, and how it is timed. A contender runs in a process of its own.
import { setTimeout as sleep } from "node:timers/promises";

/** A workload that takes longer stops early, or counts as not finished. */
const PATIENCE = Number(process.env.PATIENCE_S ?? 15) * 1000;

/** How long each activity waits when workers are compared. */
export const WAIT = Number(process.env.WAIT_MS ?? 200);

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[Math.floor(numbers.length / 2)];

/** The workflow. `step(name, value)` durably records a value and gives it back; `all` joins steps. */
export async function workflowBody({ shape, steps, seed }, step, all = (promises) => Promise.all(promises)) {
  if (shape === "fan-out") {
    const parts = await all(Array.from({ length: steps }, (_, i) => step(`step-${i}`, i + 1)));
    return parts.reduce((sum, part) => sum + part, seed);
  }
  let sum = seed;
  for (let i = 0; i < steps; i++) sum = await step(`step-${i}`, sum + i + 1);
  return sum;
}

let seeds = 0;

/** Milliseconds from the start of one run to its result, which is checked. */
export async function timeRun(execute, shape, steps) {
  const seed = seeds++;
  const start = performance.now();
  const result = await execute({ shape, steps, seed });
  if (result !== seed + (steps * (steps + 1)) / 2)
    throw new Error(`A ${shape} of ${steps} gave the wrong result, ${result}`);
  return performance.now() - start;
}

export async function timeShortRuns(execute, { runs, inFlight, patience = PATIENCE }) {
  const times = [];
  const start = performance.now();
  let left = runs;
  const lane = async () => {
    while (left-- > 0 && performance.now() - start < patience) times.push(await timeRun(execute, "chain", 3));
  };
  await Promise.all(Array.from({ length: inFlight }, lane));
  return { medianMs: median(times), perSecond: (1000 * times.length) / (performance.now() - start) };
}

/** Runs all four workloads after a warm-up, prints their figures as one line of JSON, and ends the process. */
export async function measure(execute) {
  const inTime = (timing) => Promise.race([timing, sleep(2 * PATIENCE, null)]);
  await timeShortRuns(execute, { runs: 200, inFlight: 10, patience: 2000 });
  const figures = {
    latency: (await timeShortRuns(execute, { runs: 200, inFlight: 1, patience: PATIENCE / 3 })).medianMs,
    throughput: (await timeShortRuns(execute, { runs: 2000, inFlight: 100 })).perSecond,
    chain: await inTime(timeRun(execute, "chain", 1000)),
  };
  // A chain that is still running would slow what follows.
  figures.fanOut = figures.chain && (await inTime(timeRun(execute, "fan-out", 1000)));
  process.stdout.write(`${JSON.stringify(figures)}\n`, () => process.exit(0));
}
