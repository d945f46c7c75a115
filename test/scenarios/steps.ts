import { ActivityError, activity, NonRetryableError, RunFailedError, TimeoutError, workflow } from "perdure";
import * as v from "valibot";
import { z } from "zod";
import { eventually, gate, never, rejection, untilAborted } from "../support/waiting.js";

export default (scenario) => {
  const double = activity("double", (n) => n * 2);
  const quickly = { initialDelay: 10, jitter: 0 };

  for (const inline of [false, true]) {
    const kind = inline ? "inline" : "queued";

    scenario(`a chain of ${kind} steps runs each once, in order`, async (stage) => {
      const seen = [];
      const add = activity("add", { inline }, (n) => seen.push(n) && n + 1);
      const chain = workflow("chain", async (n, ctx) => {
        for (let i = 0; i < 5; i++) n = await ctx.run(add, n);
        return n;
      });
      const client = await stage.deploy({ workflows: [chain], activities: [add] });
      const { id, created, result } = await client.start(chain, 10);
      expect([created, await result()]).toEqual([true, 15]);
      expect(seen).toEqual([10, 11, 12, 13, 14]);
      expect(await client.get(id)).toMatchObject({
        id,
        workflow: "chain",
        version: 1,
        status: "completed",
        input: 10,
        output: 15,
        attempt: 1,
      });
    });

    scenario(
      `a failing ${kind} step is retried with one idempotency key, and every attempt is in the audit trail`,
      async (stage) => {
        const attempts = [];
        const flaky = activity("flaky", { inline, retry: quickly }, (_, { attempt, idempotencyKey }) => {
          attempts.push({ attempt, idempotencyKey });
          if (attempt < 3) throw new Error(`attempt ${attempt} failed`);
          return "done";
        });
        const twice = workflow("twice", async (_, ctx) => [await ctx.run(flaky), await ctx.run("flaky")]);
        const client = await stage.deploy({ workflows: [twice], activities: [flaky] });
        expect(await client.execute(twice, undefined, { id: "r" })).toEqual(["done", "done"]);
        expect(attempts.map(({ attempt }) => attempt)).toEqual([1, 2, 3, 1, 2, 3]);
        const keys = attempts.map(({ idempotencyKey }) => idempotencyKey);
        expect(keys).toEqual([keys[0], keys[0], keys[0], keys[3], keys[3], keys[3]]);
        expect(keys[0]).not.toBe(keys[3]);
        const trail = (await stage.events("r")).filter(({ durationMs }) => durationMs >= 0).slice(0, 3);
        expect(trail.map(({ type, attempt, error }) => [type, attempt, error?.message])).toEqual([
          ["retrying", 1, "attempt 1 failed"],
          ["retrying", 2, "attempt 2 failed"],
          ["completed", 3, undefined],
        ]);
      },
    );

    scenario(`${kind}: an attempt that overruns is aborted, and its late result changes nothing`, async (stage) => {
      const reasons = [];
      const slow = activity("slow", { inline, timeout: 300, retry: quickly }, async (_, ctx) => {
        if (ctx.attempt > 1) return "second";
        reasons.push(await untilAborted(ctx.abortSignal));
        return "late";
      });
      const flow = workflow("flow", (_, ctx) => ctx.run(slow));
      const client = await stage.deploy({ workflows: [flow], activities: [slow] });
      expect(await client.execute(flow)).toBe("second");
      expect(reasons).toEqual([expect.any(TimeoutError)]);
    });
  }

  scenario("retry delays grow up to their cap", async (stage) => {
    const retry = { maxAttempts: 5, initialDelay: "1h", backoff: 3, maxDelay: "10h", jitter: 0 };
    const broken = activity("broken", { retry }, () => Promise.reject(new Error("no")));
    const flow = workflow("flow", (_, ctx) => ctx.run(broken));
    const client = await stage.deploy({ workflows: [flow], activities: [broken] });
    const { id, result } = await client.start(flow);
    for (let failures = 1; failures < 5; failures++) {
      await eventually(async () => (await stage.events(id, "retrying")).length === failures);
      stage.skip("10h");
    }
    const error = await rejection(result());
    expect(error).toBeInstanceOf(RunFailedError);
    expect(error.cause).toBeInstanceOf(ActivityError);
    expect(error.cause).toMatchObject({ activity: "broken", attempts: 5, cause: { message: "no" } });
    const delays = (await stage.events(id, "retrying")).map(
      ({ at, until }) => (Date.parse(until) - Date.parse(at)) / 3_600_000,
    );
    expect(delays).toEqual([1, 3, 9, 10]);
  });

  scenario("NonRetryableError, or a subclass of it, stops the retries", async (stage) => {
    class Declined extends NonRetryableError {
      name = "Declined";
    }
    let attempts = 0;
    const charge = activity("charge", { retry: quickly }, () => Promise.reject(new Declined(`declined ${++attempts}`)));
    const flow = workflow("flow", (_, ctx) => ctx.run(charge));
    const client = await stage.deploy({ workflows: [flow], activities: [charge] });
    expect((await rejection(client.execute(flow))).cause).toMatchObject({
      attempts: 1,
      cause: { name: "Declined", message: "declined 1" },
    });
  });

  scenario("options on a call override the activity's retry and timeout", async (stage) => {
    const hang = activity("hang", { retry: { maxAttempts: 9 } }, never);
    const flow = workflow("flow", (_, ctx) =>
      ctx.run(hang, null, { timeout: 50, retry: { maxAttempts: 2, ...quickly } }),
    );
    const client = await stage.deploy({ workflows: [flow], activities: [hang] });
    const { cause } = await rejection(client.execute(flow));
    expect(cause.attempts).toBe(2);
    expect(cause.cause).toBeInstanceOf(TimeoutError);
    expect(cause.cause.message).toBe('Activity "hang" timed out after 50ms');
  });

  scenario("schemas parse input and output, and refuse without a retry, naming the field", async (stage) => {
    let attempts = 0;
    const price = activity(
      "price",
      {
        input: z.object({ items: z.array(z.object({ cents: z.number().default(5) })) }),
        output: v.object({ total: v.number() }),
        retry: quickly,
      },
      ({ items }) => ({ total: ++attempts && items.length > 0 ? items[0].cents : "none" }),
    );
    const flow = workflow("flow", (input, ctx) => ctx.run(price, input));
    const client = await stage.deploy({ workflows: [flow], activities: [price] });
    expect(await client.execute(flow, { items: [{}] })).toEqual({ total: 5 });
    const badInput = await rejection(client.execute(flow, { items: [{ cents: "5" }] }));
    expect(badInput.cause.cause).toMatchObject({ name: "ValidationError", issues: [{ path: "items[0].cents" }] });
    expect((await rejection(client.execute(flow, { items: [] }))).message).toMatch(
      /result of activity "price" is invalid: total/,
    );
    expect(attempts).toBe(2);
  });

  scenario("map keeps the input's order and its concurrency", async (stage) => {
    let [running, most] = [0, 0];
    const work = activity("work", async (n) => {
      most = Math.max(most, ++running);
      await new Promise((resolve) => setTimeout(resolve, 40 - n * 4));
      running--;
      return n * n;
    });
    const flow = workflow("flow", (items, ctx) =>
      ctx.map(items, async (n, index) => [index, await ctx.run(work, n)], { concurrency: 3 }),
    );
    const client = await stage.deploy({ workflows: [flow], activities: [work] });
    const items = [1, 2, 3, 4, 5, 6, 7, 8];
    expect(await client.execute(flow, items)).toEqual(items.map((n, index) => [index, n * n]));
    expect(most).toBeLessThanOrEqual(3);
    expect(await client.execute(flow, [])).toEqual([]);
  });

  scenario("each pool keeps to its own concurrency, and a full one holds up no other", async (stage) => {
    const release = gate();
    let [running, most] = [0, 0];
    const heavy = activity("heavy", { queue: "heavy" }, async () => {
      most = Math.max(most, ++running);
      await release;
      running--;
    });
    const crowd = workflow("crowd", (_, ctx) => Promise.all([1, 2, 3, 4, 5, 6].map((n) => ctx.run(heavy, n))));
    const light = workflow("light", (n, ctx) => ctx.run(double, n));
    const client = await stage.deploy(
      { workflows: [crowd, light], activities: [heavy, double] },
      { concurrency: { heavy: 2 } },
    );
    const crowded = await client.start(crowd);
    await eventually(async () => running === 2 && (await client.stats()).pools.heavy?.backlog >= 4);
    expect(await client.execute(light, 4)).toBe(8);
    release.open();
    expect(await crowded.result()).toHaveLength(6);
    expect(most).toBe(2);
  });

  scenario("a quick fan-out over two small pools runs each call once, but none that was called off", async (stage) => {
    const ran = [];
    const [left, right] = ["left", "right"].map((queue) => activity(queue, { queue }, (n) => ran.push(n) && n * 2));
    const numbers = Array.from({ length: 24 }, (_, n) => n);
    const flow = workflow("flow", async (_, ctx) => {
      const stop = new AbortController();
      const calls = numbers.map((n) => ctx.run(n < 12 || n % 2 ? left : right, n));
      const spare = ctx.run(left, 99, { abortSignal: stop.signal }).catch((error) => error.name);
      stop.abort();
      return [await Promise.all(calls), await spare];
    });
    const client = await stage.deploy({ workflows: [flow], activities: [left, right] }, { concurrency: 2 });
    expect(await client.execute(flow)).toEqual([numbers.map((n) => n * 2), "CancelledError"]);
    expect(ran.toSorted((a, b) => a - b)).toEqual(numbers);
  });

  scenario("a run shows its current activity and that activity's progress", async (stage) => {
    const release = gate();
    const copy = activity("copy", async (_, ctx) => {
      for (const done of [1, 2, 3]) ctx.progress({ done, since: new Date(0) });
      await release;
    });
    const flow = workflow("flow", async (_, ctx) => ctx.run(copy, await ctx.run(double, 1)));
    const client = await stage.deploy({ workflows: [flow], activities: [copy, double] });
    const { id, result } = await client.start(flow);
    const run = await stage.until(id, ({ progress }) => progress?.done === 3);
    expect(run).toMatchObject({ status: "running", currentActivity: "copy", progress: { since: new Date(0) } });
    release.open();
    await result();
    expect(await client.get(id)).not.toHaveProperty("currentActivity");
  });

  scenario("an activity that nobody awaits still runs, even though the run has ended", async (stage) => {
    const sent = [];
    const notify = activity("notify", (text) => void sent.push(text));
    const flow = workflow("flow", async (_, ctx) => void ctx.run(notify, "hello"));
    const client = await stage.deploy({ workflows: [flow], activities: [notify] });
    await client.execute(flow, undefined, { id: "r" });
    await eventually(async () => (await stage.events("r", "completed")).length === 1);
    expect(sent).toEqual(["hello"]);
    expect((await client.get("r")).status).toBe("completed");
  });
};
