import { activity, workflow } from "perdure";
import { onSqlite } from "../support/on-sqlite.js";
import { gate, untilAborted } from "../support/waiting.js";

onSqlite("an attempt's timeout counts the time for which its handler held the thread", async (stage) => {
  const reason = gate();
  const heavy = activity("heavy", { timeout: "1h", retry: { maxAttempts: 1 } }, async (_, { abortSignal }) => {
    stage.skip("1h");
    reason.open(await untilAborted(abortSignal));
  });
  const flow = workflow("flow", (_, ctx) => ctx.run(heavy));
  // A look for a revocation would notice the time too.
  const client = await stage.deploy({ workflows: [flow], activities: [heavy] }, { timing: { revokePoll: Infinity } });
  await client.start(flow);
  expect(await reason).toMatchObject({ name: "TimeoutError", message: 'Activity "heavy" timed out after 1h' });
});
