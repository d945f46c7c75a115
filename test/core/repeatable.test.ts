// Time and chance in workflow code: each source repeats on replay, or stops the run.

import { AsyncLocalStorage } from "node:async_hooks";
import crypto from "node:crypto";
import os from "node:os";
import { activity, workflow } from "perdure";
import { onSqlite } from "../support/on-sqlite.js";
import { rejection } from "../support/waiting.js";

// As a library does when it is loaded.
const saved = { Date, now: Date.now, random: Math.random, queueMicrotask, nextTick: process.nextTick };
const precisely = new Intl.DateTimeFormat("en", { minute: "numeric", second: "numeric", fractionalSecondDigits: 3 });
const echo = activity("echo", (value) => value);

/** The workflow gives what it drew at first, as its activity recorded it, beside what the last replay drew. */
const drawing = (draw) => ({
  activities: [echo],
  workflows: [
    workflow("flow", async (_, ctx) => {
      const drawn = await draw();
      const first = await ctx.run(echo, drawn);
      await ctx.waitForSignal("go");
      return { first, last: drawn };
    }),
  ],
});

async function drawTwice(stage, draw, drawAfterEdit = draw) {
  const { id } = await (await stage.deploy(drawing(draw))).start("flow");
  await stage.until(id, "waiting");
  stage.skip("1h");
  const client = await stage.deploy(drawing(drawAfterEdit));
  await client.signal(id, "go");
  return client.result(id);
}

async function blockOf(stage, handler) {
  const client = await stage.deploy({ workflows: [workflow("flow", handler)], activities: [echo] });
  const error = await rejection(client.execute("flow"));
  expect(error.name).toBe("RunBlockedError");
  return error.message;
}

onSqlite("every clock repeats on replay, and so does a Math.random that was saved at import", async (stage) => {
  const { first, last } = await drawTwice(stage, async () => {
    await null;
    return {
      inTick: await new Promise((resolve) => process.nextTick(() => resolve([Date.now(), Math.random()]))),
      now: saved.now(),
      date: new saved.Date(),
      text: saved.Date(),
      fromInstance: new new Date(0).constructor(),
      subclass: new (class extends saved.Date {})().getTime(),
      performance: [performance.now(), performance.timeOrigin],
      process: [process.hrtime(), process.hrtime.bigint(), process.uptime(), os.uptime()],
      intl: [precisely.format(), precisely.formatToParts().map(({ value }) => value)],
      random: [saved.random(), saved.random()],
      uuids: [crypto.randomUUID(), crypto.webcrypto.randomUUID()],
    };
  });
  expect(last).toEqual(first);
  expect(new Set([...first.random, ...first.uuids]).size).toBe(4);
});

onSqlite("the clocks of a workflow agree on how long it has slept", async (stage) => {
  const flow = workflow("flow", async (_, ctx) => {
    const [date, mark, time, big] = [Date.now(), performance.now(), process.hrtime(), process.hrtime.bigint()];
    await ctx.sleep("90s");
    const [seconds, nanoseconds] = process.hrtime(time);
    const fromBig = Number(process.hrtime.bigint() - big) / 1e6;
    return [Date.now() - date, performance.now() - mark, seconds * 1000 + nanoseconds / 1e6, fromBig];
  });
  const { id, result } = await (await stage.deploy({ workflows: [flow] })).start(flow);
  await stage.until(id, "waiting");
  stage.skip("90s");
  const [slept, ...others] = await result();
  expect(slept).toBeGreaterThanOrEqual(90_000);
  expect(others).toEqual([slept, slept, slept]);
});

onSqlite("an activity has the real clocks and chance, whatever the workflow's time is", async (stage) => {
  const look = activity("look", () => ({ now: saved.now(), bytes: crypto.randomBytes(8).length }));
  const flow = workflow("flow", async (_, ctx) => ({ own: saved.now(), ...(await ctx.run(look)) }));
  stage.skip("10d");
  const { own, now, bytes } = await (await stage.deploy({ workflows: [flow], activities: [look] })).execute(flow);
  expect([Math.round((own - now) / 86_400_000), bytes]).toEqual([10, 8]);
});

onSqlite("an edit that draws one more Math.random leaves the run's UUIDs as they were", async (stage) => {
  const { first, last } = await drawTwice(stage, crypto.randomUUID, () => Math.random() < 1 && crypto.randomUUID());
  expect(last).toBe(first);
});

onSqlite("Date in workflow code has its constructor, prototype and subclasses", async (stage) => {
  const observe = (given) => {
    class Day extends Date {}
    return [
      [new Date().constructor === Date, given.constructor === Date, Object.getPrototypeOf(given) === Date.prototype],
      [new Day() instanceof Day, new Day() instanceof Date, given instanceof Day, new Day(5).getTime()],
      [Date.name, Date.length, Date.UTC(2020, 1), new Date(2020, 1).getMonth(), `${new Date(undefined)}`],
    ];
  };
  const flow = workflow("flow", observe);
  expect(await (await stage.deploy({ workflows: [flow] })).execute(flow, new Date(7))).toEqual([
    [true, true, true],
    [true, true, false, 5],
    ["Date", 7, 1580515200000, 1, "Invalid Date"],
  ]);
});

onSqlite("secure random bytes block the run and name the cure, and are never seeded", async (stage) => {
  const drawn = [];
  const sources = {
    randomBytes: () => crypto.randomBytes(16),
    randomFillSync: () => crypto.randomFillSync(new Uint8Array(16)),
    randomInt: () => [crypto.randomInt(2 ** 47)],
    getRandomValues: () => crypto.webcrypto.getRandomValues(new Uint8Array(16)),
  };
  for (const [name, draw] of Object.entries(sources)) {
    const message = await blockOf(stage, () => void drawn.push(draw().join()));
    expect(message).toMatch(new RegExp(`crypto.${name} .* an activity`));
  }
  // Each new worker has replayed the runs that were blocked before it.
  expect(drawn.length).toBeGreaterThan(4);
  expect(new Set(drawn).size).toBe(drawn.length);
});

onSqlite("an input that differs on every replay blocks the run, as with a library's counter", async (stage) => {
  let counter = 0;
  expect(await blockOf(stage, (_, ctx) => ctx.run(echo, counter++))).toMatch(/another input on each replay/);
});

onSqlite("AbortSignal.timeout blocks the run and names the cure", async (stage) => {
  const message = await blockOf(stage, (_, ctx) => ctx.sleep("1d", { abortSignal: AbortSignal.timeout(5) }));
  expect(message).toMatch(/AbortSignal\.timeout.*ctx\.sleep/);
});

onSqlite(
  "runs that share a queue through a module each get their own result, or are told of it",
  async (stage) => {
    let tail = Promise.resolve();
    const flow = workflow("flow", (n, ctx) => {
      tail = tail.then(() => ctx.run(echo, n));
      return tail;
    });
    const client = await stage.deploy({ workflows: [flow], activities: [echo] });
    const outcomes = await Promise.all([0, 1, 2].map((n) => client.execute(flow, n).catch(({ message }) => message)));
    const told = outcomes.filter((outcome, n) => outcome !== n);
    expect(told.length).toBeGreaterThan(0);
    expect(told).toEqual(told.map(() => expect.stringMatching(/blocked.*share through a module/)));
  },
  "warm",
);

onSqlite(
  "a store that workflow code enters follows that code, and reaches no activity",
  async (stage) => {
    const tenant = new AsyncLocalStorage();
    const look = activity("look", () => tenant.getStore() ?? "none");
    const flow = workflow("flow", (_, ctx) =>
      Promise.all(["ant", "bee"].map((name) => tenant.run(name, async () => [await ctx.run(look), tenant.getStore()]))),
    );
    expect(await (await stage.deploy({ workflows: [flow], activities: [look] })).execute(flow)).toEqual([
      ["none", "ant"],
      ["none", "bee"],
    ]);
    tenant.disable();
  },
  "warm",
);

onSqlite("a timer or fetch blocks the run even if the code catches the refusal", async (stage) => {
  const sleep = () => new Promise((resolve) => setTimeout(resolve, 1));
  const load = async () => fetch("data:,");
  expect(await blockOf(stage, () => sleep().catch(() => "fallback"))).toMatch(/setTimeout is not durable/);
  expect(await blockOf(stage, () => load().catch(() => "fallback"))).toMatch(/fetch is not durable/);
});

onSqlite("a call from a microtask that Perdure can't follow blocks the run, and the worker goes on", async (stage) => {
  let replays = 0;
  const stray = (_, ctx) => {
    // Without this a worker that replays without end would hang the test instead of failing it.
    if (++replays > 100) return "replayed without end";
    return new Promise((resolve) => saved.nextTick(() => saved.queueMicrotask(() => resolve(ctx.run(echo)))));
  };
  expect(await blockOf(stage, stray)).toMatch(/not durable/);
  expect(replays).toBeLessThan(10);
});

onSqlite("a date that Intl can't format is a bug, and a key pair can't be made", async (stage) => {
  expect(await blockOf(stage, () => precisely.format(Number.NaN))).toMatch(/threw RangeError/);
  expect(await blockOf(stage, () => crypto.createECDH("prime256v1").generateKeys("hex"))).toMatch(/secure random/);
});

onSqlite("a draw from a library's pool blocks the run, although other code has filled the pool", async (stage) => {
  for (const fill of [(pool) => crypto.webcrypto.getRandomValues(pool), (pool) => crypto.randomFillSync(pool)]) {
    // As nanoid and uuid make theirs.
    for (const pool of [fill(Buffer.alloc(21 * 128)), fill(new Uint8Array(256))]) {
      expect(pool.length).toBe(pool.byteLength);
      expect(await blockOf(stage, () => pool.length > 0 && pool[0])).toMatch(
        /asks a library's pool.* for secure random/,
      );
    }
  }
});

onSqlite("the real time on a mark, an event or a file blocks only the code that reads it", async (stage) => {
  const reads = {
    "PerformanceEntry.startTime": () => performance.mark("a").startTime,
    "PerformanceEntry.duration": () => performance.measure("b").duration,
    "PerformanceEntry.(toJSON|startTime)": () => JSON.stringify(performance.mark("c")),
    "Event.timeStamp": () => new Event("d").timeStamp,
    "File.lastModified": () => new File([], "e").lastModified,
  };
  for (const [name, read] of Object.entries(reads)) {
    expect(read()).toBeTruthy();
    expect(await blockOf(stage, read)).toMatch(new RegExp(`${name} is not durable`));
  }
  const { first, last } = await drawTwice(stage, () => {
    performance.mark("from");
    const made = [performance.measure("span", "from").name, new File([], "a.csv").name];
    return [...made, new EventTarget().dispatchEvent(new Event("tick"))];
  });
  expect([first, last]).toEqual(Array(2).fill(["span", "a.csv", true]));
});
