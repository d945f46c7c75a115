// Growth and fairness in counts, which no load on the machine can disturb. bench/scale.mjs has the times.

import { setTimeout as pause } from "node:timers/promises";
import { activity, workflow } from "perdure";
import { BackendClient } from "../../shared/client/backend-client.js";
import { createDeps } from "../../shared/store/deps.js";
import { onSqlite } from "../support/on-sqlite.js";
import { eventually, rejection } from "../support/waiting.js";

const times = (length, make) => Array.from({ length }, (_, n) => make(n));

/** The bytes that a client reads from storage, and writes to it, to do `work`. */
async function trafficOf(stage, work) {
  let bytes = 0;
  const count = (value) => {
    bytes += JSON.stringify(value)?.length ?? 0;
    return value;
  };
  const store = stage.backend();
  const backend = new Proxy(store, {
    get(_, name) {
      if (name === "amend" || typeof store[name] !== "function") return undefined;
      return async (...args) => count(await store[name](...count(args)));
    },
  });
  await work(new BackendClient(createDeps({ backend, clock: stage.clock })));
  await store.close();
  return bytes;
}

async function expectLinear(size, measure) {
  const [small, large] = [await measure(size), await measure(size * 4)];
  expect(large / small).toBeLessThan(6);
}

const warm = (name, play) => onSqlite(name, play, "warm");

warm("paging the events of a fan-out reads each of them about once", async (stage) => {
  const flow = workflow("flow", async (count, ctx) => void (await Promise.all(times(count, () => ctx.sleep(0)))));
  const client = await stage.deploy({ workflows: [flow] });
  await expectLinear(200, async (count) => {
    const { id, result } = await client.start(flow, count);
    await result();
    return trafficOf(stage, async (reader) => {
      let fired = 0;
      for (let page = { cursor: undefined }, isFirst = true; isFirst || page.cursor; isFirst = false) {
        page = await reader.events(id, { limit: 20, cursor: page.cursor });
        fired += page.events.filter(({ type }) => type === "fired").length;
      }
      expect(fired).toBe(count);
    });
  });
});

warm("deciding an approval costs the same however many others the run has", async (stage) => {
  const flow = workflow("flow", (count, ctx) => Promise.all(times(count, (n) => ctx.waitForApproval(`item-${n}`))));
  const client = await stage.deploy({ workflows: [flow] });
  const measure = async (count) => {
    const { id } = await client.start(flow, count);
    await stage.until(id, "waiting");
    return trafficOf(stage, async (decider) => {
      for (let n = 1; n <= 40; n++) await decider.approve(id, { key: `item-${count - n}` });
    });
  };
  expect((await measure(800)) / (await measure(200))).toBeLessThan(1.5);
});

warm("an error doesn't grow as it passes up a chain of children, and keeps its root", async (stage) => {
  const link = workflow("link", (depth, ctx) =>
    depth === 0 ? Promise.reject(new Error("the end of the chain")) : ctx.child("link", depth - 1),
  );
  const client = await stage.deploy({ workflows: [link] });
  const measure = async (depth) => {
    const { id, result } = await client.start(link, depth);
    let error = await rejection(result());
    while (error.cause) error = error.cause;
    expect(error.message).toBe("the end of the chain");
    return JSON.stringify(await client.history(id)).length;
  };
  expect((await measure(80)) / (await measure(20))).toBeLessThan(1.5);
});

// Slow activities wait in the queue, and quick ones with their run.
for (const [kind, takes] of [
  ["quick activities", 5],
  ["slow activities", 80],
  ["children", 20],
]) {
  warm(`a quick run doesn't wait behind another run's fan-out of ${kind}`, async (stage) => {
    let begun = 0;
    const slow = activity("slow", () => ++begun && pause(takes));
    const look = activity("look", () => begun);
    const member = workflow("member", (_, ctx) => ctx.run(slow));
    const wide = workflow("wide", (_, ctx) =>
      Promise.all(times(300, () => (kind === "children" ? ctx.child(member) : ctx.run(slow)))),
    );
    const quick = workflow("quick", (_, ctx) => ctx.run(look));
    const parts = { workflows: [wide, member, quick], activities: [slow, look] };
    const client = await stage.deploy(parts, { concurrency: 2 });
    await client.start(wide);
    await eventually(async () => (takes === 5 ? begun > 4 : (await client.stats()).pools.default.backlog > 200));
    expect(begun).toBeLessThan(200);
    const before = begun;
    expect((await client.execute(quick)) - before).toBeLessThan(50);
  });
}

warm("calls that wait for room run in order, and one that is called off meanwhile never does", async (stage) => {
  const ran = [];
  const work = activity("work", (n) => void ran.push(n));
  const flow = workflow("flow", async (_, ctx) => {
    const stop = new AbortController();
    const calls = times(30, (n) => ctx.run(work, n, { abortSignal: n === 25 ? stop.signal : undefined }));
    await calls[0];
    stop.abort();
    return (await Promise.allSettled(calls)).flatMap(({ status }, n) => (status === "rejected" ? [n] : []));
  });
  const client = await stage.deploy({ workflows: [flow], activities: [work] }, { concurrency: 2 });
  expect(await client.execute(flow)).toEqual([25]);
  expect(ran).toEqual(times(30, (n) => n).toSpliced(25, 1));
});

warm("callbacks of more runs than a client keeps in mind are answered at once, each with one write", async (stage) => {
  const flow = workflow("flow", async (_, ctx) => {
    const { token, result } = await ctx.callback();
    await ctx.step("hand over", () => void tokens.push(token));
    return result;
  });
  const tokens = [];
  const client = await stage.deploy({ workflows: [flow] });
  const handles = await Promise.all(times(200, () => client.start(flow)));
  await eventually(() => tokens.length === 200);
  const backend = stage.backend();
  const amend = jest.spyOn(backend, "amend");
  const { callbacks } = new BackendClient(createDeps({ backend, clock: stage.clock }));
  await Promise.all(tokens.map((token) => callbacks.complete(token, 1)));
  await backend.close();
  expect(amend).toHaveBeenCalledTimes(200);
  expect(await Promise.all(handles.map(({ result }) => result()))).toEqual(Array(200).fill(1));
});
