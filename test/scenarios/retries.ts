import { activity, ConflictError, workflow } from "perdure";
import { z } from "zod";
import { eventually, gate, rejection } from "../support/waiting.js";

export default (scenario) => {
  function cast(...failing) {
    const world = { seen: [], keys: {}, failing: new Set(failing), gates: {} };
    const step = activity("step", { retry: { maxAttempts: 1 } }, async (name, ctx) => {
      world.seen.push(name);
      world.keys[name] = [...(world.keys[name] ?? []), ctx.idempotencyKey];
      await world.gates[name];
      if (world.failing.has(name)) throw new Error(`${name} failed`);
      return name;
    });
    return Object.assign(world, { step });
  }

  scenario(
    "client.retry goes on from the failed step, and keeps earlier steps, signals, randomness and the key",
    async (stage) => {
      const { step, seen, keys, failing } = cast("b");
      const flow = workflow("flow", async (_, ctx) => {
        const label = await ctx.run(step, `${Math.random()}`);
        return [await ctx.waitForSignal("go"), await ctx.run(step, "b"), await ctx.run(step, "c"), label];
      });
      const app = { workflows: [flow], activities: [step] };
      const client = await stage.deploy(app);
      const { id, result } = await client.start(flow);
      await expect(client.retry(id)).rejects.toThrow(ConflictError);
      await client.signal(id, "go", "signal");
      await expect(result()).rejects.toThrow("b failed");
      await client.retry(id);
      await expect(result()).rejects.toThrow("b failed");
      failing.clear();
      const crashed = stage.crashAt("after", (event) => event.type === "reopened");
      await client.retry(id);
      await crashed;
      stage.skip("10m");
      await stage.deploy(app);
      expect(await result()).toEqual(["signal", "b", "c", seen[0]]);
      expect([seen.slice(1), new Set(keys.b).size]).toEqual([["b", "b", "b", "c"], 1]);
      const run = await client.get(id);
      expect([run.attempt, run.error]).toEqual([3, undefined]);
    },
  );

  scenario("the retry policy reopens the failed call after its delay, up to maxAttempts", async (stage) => {
    const { step, seen } = cast("b");
    const flow = workflow("flow", { retry: { maxAttempts: 3, initialDelay: "1h", maxDelay: "1h" } }, async (_, ctx) => {
      await ctx.run(step, "a");
      await ctx.run(step, "b");
    });
    const client = await stage.deploy({ workflows: [flow], activities: [step] });
    const { id, result } = await client.start(flow);
    for (const attempt of [1, 2]) {
      const run = await stage.until(id, (run) => run.status === "waiting" && run.attempt === attempt);
      expect(run.error.cause.message).toBe("b failed");
      stage.skip("1h");
    }
    await rejection(result());
    expect(seen).toEqual(["a", "b", "b", "b"]);
  });

  scenario("a failure that the code handled stays handled", async (stage) => {
    const { step, seen, failing } = cast("primary", "ship");
    const flow = workflow("flow", async (_, ctx) => [
      await ctx.run(step, "primary").catch(() => ctx.run(step, "fallback")),
      await ctx.run(step, "ship"),
    ]);
    const client = await stage.deploy({ workflows: [flow], activities: [step] });
    await rejection(client.execute(flow, null, { id: "r" }));
    failing.clear();
    await client.retry("r");
    expect(await client.result("r")).toEqual(["fallback", "ship"]);
    expect(seen).toEqual(["primary", "fallback", "ship", "ship"]);
  });

  scenario("calls made in answer to the failure don't get in the way of the retry", async (stage) => {
    const { step, seen, failing } = cast("charge");
    const flow = workflow("flow", async (_, ctx) => {
      try {
        await ctx.run(step, "charge");
      } catch (cause) {
        await ctx.run(step, "apologise");
        throw new Error("gave up", { cause });
      }
      return ctx.run(step, "ship");
    });
    const client = await stage.deploy({ workflows: [flow], activities: [step] });
    await rejection(client.execute(flow, null, { id: "r" }));
    failing.clear();
    await client.retry("r");
    expect([await client.result("r"), seen]).toEqual(["ship", ["charge", "apologise", "charge", "ship"]]);
  });

  scenario(
    "steps of other branches are kept, whether they ended before the failure, after it, or not yet",
    async (stage) => {
      const { step, seen, failing, gates } = cast("x", "y");
      Object.assign(gates, { x: gate(), a1: gate(), slow: gate() });
      const flow = workflow("flow", async (_, ctx) => {
        const slow = ctx.run(step, "slow");
        const branch = async () => [await ctx.run(step, "a1"), await ctx.run(step, "a2", { key: `${Date.now()}` })];
        const outcomes = await Promise.allSettled([ctx.run(step, "x"), ctx.run(step, "y"), branch()]);
        const errors = outcomes.flatMap(({ reason }) => reason ?? []);
        if (errors.length > 0) throw new AggregateError(errors, "some failed");
        return [...outcomes.map(({ value }) => value), await slow];
      });
      const client = await stage.deploy({ workflows: [flow], activities: [step] });
      const { id, result } = await client.start(flow);
      // The failures come in another order than the error lists them.
      await eventually(async () => (await stage.events(id, "failed")).length === 1);
      gates.x.open();
      await eventually(async () => (await stage.events(id, "failed")).length === 2);
      gates.a1.open();
      await expect(result()).rejects.toThrow("some failed");
      failing.clear();
      await client.retry(id);
      await eventually(() => seen.length === 7);
      gates.slow.open();
      expect(await result()).toEqual(["x", "y", ["a1", "a2"], "slow"]);
      expect(seen.sort()).toEqual(["a1", "a2", "slow", "x", "x", "y", "y"]);
    },
  );

  scenario("an error without a cause reopens a failure only if no later step has built on it", async (stage) => {
    const { step, seen, failing } = cast("primary");
    let isMended = false;
    const flow = workflow("flow", async (goesOn, ctx) => {
      const source = await ctx.run(step, "primary").catch(() => undefined);
      if (!source && !goesOn) throw new Error("no source");
      await ctx.run(step, `pay ${source}`);
      if (!isMended) throw new Error("own fault");
      ctx.setState(ctx.patched("mend"));
    });
    const client = await stage.deploy({ workflows: [flow], activities: [step] });
    for (const goesOn of [true, false]) await rejection(client.execute(flow, goesOn, { id: `${goesOn}` }));
    failing.clear();
    isMended = true;
    for (const id of ["true", "false"]) await client.retry(id).then(() => client.result(id));
    expect(seen).toEqual(["primary", "pay undefined", "primary", "primary", "pay primary"]);
    expect((await client.get("true")).state).toBe(true);
  });

  scenario("an error without a cause doesn't repeat a cut-off attempt that the code went on from", async (stage) => {
    const { step, seen, failing } = cast("ship", "mail");
    const charges = [];
    const charge = activity("charge", { atMostOnce: true, timeout: 50 }, (who) => {
      charges.push(who);
      return new Promise(() => {});
    });
    const child = workflow("child", (who, ctx) => ctx.run(charge, who));
    const flow = workflow("flow", async (who, ctx) => {
      const charging = who === "parent" ? ctx.run(charge, who) : ctx.child(child, who);
      const payment = await charging.catch(() => "unknown");
      const sent = await ctx.run(step, "ship").catch(() => ctx.run(step, "mail").catch(() => undefined));
      if (!sent) throw new Error("nothing was sent");
      return [payment, sent];
    });
    const client = await stage.deploy({ workflows: [flow, child], activities: [step, charge] });
    const ids = ["parent", "child"];
    for (const id of ids) await rejection(client.execute(flow, id, { id }));
    const before = [...charges];
    failing.clear();
    for (const id of ids) {
      await client.retry(id);
      expect(await client.result(id)).toEqual(["unknown", "ship"]);
    }
    expect([charges, seen]).toEqual([before, ["ship", "mail", "ship", "mail", "ship", "ship"]]);
  });

  scenario("a run that starts afresh can use its child's id again", async (stage) => {
    const { step, seen, failing } = cast("last");
    const child = workflow("child", (_, ctx) => ctx.run(step, "child"));
    const flow = workflow("flow", async (_, ctx) => {
      await ctx.child(child, null, { id: "c" });
      ctx.compensate(() => ctx.run(step, "undo"));
      return ctx.run(step, "last");
    });
    const client = await stage.deploy({ workflows: [flow, child], activities: [step] });
    await rejection(client.execute(flow, null, { id: "r" }));
    failing.clear();
    await eventually(async () => !(await client.history("c")).run.head.untidy);
    await client.retry("r");
    expect([await client.result("r"), seen]).toEqual(["last", ["child", "last", "undo", "child", "last"]]);
  });

  scenario("a retry makes the failed call with the input that the mended code gives it", async (stage) => {
    const half = activity("half", { input: z.number(), retry: { maxAttempts: 1 } }, (n) =>
      n % 2 ? Promise.reject(new Error("odd")) : n / 2,
    );
    const deployWith = (input) =>
      stage.deploy({ workflows: [workflow("flow", (_, ctx) => ctx.run(half, input))], activities: [half] });
    await expect((await deployWith("4")).execute("flow", null, { id: "r" })).rejects.toThrow(/invalid/);
    const retry = (client) => client.retry("r").then(() => client.result("r"));
    await expect(retry(stage.client)).rejects.toThrow(/failed.*invalid/);
    await expect(retry(await deployWith(3))).rejects.toThrow("odd");
    expect(await retry(await deployWith(4))).toBe(2);
  });

  scenario("a run that timed out beside a step that had failed is retried with that step too", async (stage) => {
    const { step, seen, failing } = cast("a");
    const flow = workflow("flow", { timeout: "1h" }, async (_, ctx) => {
      const outcomes = await Promise.allSettled([ctx.run(step, "a"), ctx.waitForSignal("go")]);
      return outcomes.map(({ value }) => value);
    });
    const client = await stage.deploy({ workflows: [flow], activities: [step] });
    const { id } = await client.start(flow);
    await stage.until(id, "waiting");
    stage.skip("2h");
    await stage.until(id, "failed");
    failing.clear();
    await client.retry(id);
    await client.signal(id, "go", "b");
    expect(await client.result(id)).toEqual(["a", "b"]);
    expect(seen).toEqual(["a", "a"]);
  });

  scenario("a wait that a retry reopens takes the signal of a later wait, which then waits again", async (stage) => {
    const flow = workflow("flow", async (_, ctx) => {
      const both = await Promise.allSettled([ctx.waitForSignal("go", { timeout: "1h" }), ctx.waitForSignal("go")]);
      if (both[0].reason) throw both[0].reason;
      return both.map(({ value }) => value);
    });
    const client = await stage.deploy({ workflows: [flow] });
    const { id } = await client.start(flow);
    const waitsFor = (count) => stage.until(id, (run) => run.status === "waiting" && run.waitingFor.length === count);
    await waitsFor(2);
    stage.skip("1h");
    await waitsFor(1);
    await client.signal(id, "go", 1);
    await stage.until(id, "failed");

    await client.retry(id);
    expect((await waitsFor(1)).untakenSignals).toBeUndefined();
    await client.signal(id, "go", 2);
    expect(await client.result(id)).toEqual([1, 2]);
  });

  scenario("a wait or a whole run that timed out gets its time again", async (stage) => {
    const wait = workflow("wait", (_, ctx) => ctx.waitForSignal("go", { timeout: "1h" }));
    const whole = workflow("whole", { timeout: "1h" }, (_, ctx) => ctx.waitForSignal("go"));
    const client = await stage.deploy({ workflows: [wait, whole] });
    const ids = ["wait", "whole"];
    for (const id of ids) await client.start(id, null, { id }).then(() => stage.until(id, "waiting"));
    stage.skip("2h");
    for (const id of ids) {
      await stage.until(id, "failed");
      await client.retry(id);
      await stage.until(id, "waiting");
      await client.signal(id, "go", id);
      expect(await client.result(id)).toBe(id);
    }
  });

  scenario(
    "a parent's policy doesn't start afresh while a failed child's atMostOnce attempt is under way",
    async (stage) => {
      let charges = 0;
      const [begun, done] = [gate(), gate()];
      const charge = activity("charge", { atMostOnce: true }, () => {
        charges++;
        begun.open();
        return done;
      });
      const refuse = activity("refuse", { retry: { maxAttempts: 1 } }, () =>
        begun.then(() => Promise.reject(new Error("no"))),
      );
      const undo = activity("undo", () => {});
      const part = workflow("part", (_, ctx) => Promise.all([ctx.run(charge), ctx.run(refuse)]));
      const whole = workflow("whole", { retry: { maxAttempts: 2, initialDelay: 0 } }, (_, ctx) => {
        ctx.compensate(() => ctx.run(undo));
        return ctx.child(part);
      });
      const client = await stage.deploy({ workflows: [whole, part], activities: [charge, refuse, undo] });
      const { id } = await client.start(whole);
      const { attempt } = await stage.until(id, "failed");
      done.open();
      expect({ attempt, charges }).toEqual({ attempt: 1, charges: 1 });
    },
  );
};
