import { ConflictError, LimitError, NotFoundError, TimeoutError, ValidationError, workflow } from "perdure";
import { z } from "zod";
import { eventually, rejection } from "../support/waiting.js";

export default (scenario) => {
  const greet = workflow("greet", { input: z.object({ name: z.string() }) }, ({ name }) => `hello ${name}`);
  const wait = workflow("wait", (_, ctx) => ctx.waitForSignal("go"));
  const now = workflow("now", () => Date.now());
  const app = { workflows: [greet, wait, now] };

  scenario("starts with one id make one run; another workflow can't have the id", async (stage) => {
    const client = await stage.deploy(app);
    const handles = await Promise.all([1, 2, 3, 4].map(() => client.start(greet, { name: "first" }, { id: "r" })));
    expect(handles.filter(({ created }) => created)).toHaveLength(1);
    expect(await client.execute("greet", { name: "second" }, { id: "r" })).toBe("hello first");
    await expect(client.start(wait, null, { id: "r" })).rejects.toThrow(ConflictError);
  });

  scenario("a handle never gives the result of the run that has replaced its own", async (stage) => {
    const client = await stage.deploy(app);
    const first = await client.start(greet, { name: "ann" }, { id: "r" });
    await stage.until("r", "completed");
    expect(await client.execute(greet, { name: "bob" }, { id: "r", reuseId: true })).toBe("hello bob");
    await expect(first.result()).rejects.toThrow(/replaced by another/);
    await expect(first.result({ timeout: "1m" })).rejects.toThrow(ConflictError);
    const second = await client.start(greet, { name: "cy" }, { id: "r" });
    expect([second.created, await second.result(), await client.result("r")]).toEqual([
      false,
      "hello bob",
      "hello bob",
    ]);
  });

  scenario(
    "an unknown workflow, invalid input, a bad id or one byte too many is refused, and the id stays free",
    async (stage) => {
      const client = await stage.deploy(app);
      const refusals = [
        [() => client.start("greeet", {}, { id: "r" }), NotFoundError, /no workflow "greeet".*greet, now, wait/],
        [() => client.start(greet, { name: 5 }, { id: "r" }), ValidationError, /invalid: name:/],
        [() => client.start(wait, "x".repeat(4 * 2 ** 20 - 1), { id: "r" }), LimitError, /4 MiB/],
        [
          () => client.start(wait, JSON.parse(`${"[".repeat(101)}${"]".repeat(101)}`), { id: "r" }),
          LimitError,
          /100 levels/,
        ],
        [() => client.start(wait, null, { id: "r", delay: "soon" }), ValidationError, /not a duration/],
        [() => client.start(wait, null, { id: "a\nb" }), ValidationError, /1 to 200 visible/],
      ];
      for (const [start, type, message] of refusals) {
        const error = await rejection(start());
        expect(error).toBeInstanceOf(type);
        expect(error.message).toMatch(message);
      }
      await expect(client.get("r")).rejects.toThrow(NotFoundError);
      expect((await client.start(greet, { name: "x" }, { id: "r" })).created).toBe(true);
    },
  );

  scenario("for a client without the app, the first turn picks the version and checks the input", async (stage) => {
    await stage.client.start("greet", { name: "x" }, { id: "good" });
    await stage.client.start("greet", { name: 5 }, { id: "bad" });
    expect(await stage.client.get("good")).toMatchObject({ status: "pending", waitingFor: [] });
    await stage.deploy({
      workflows: [greet, workflow("greet", { version: 2, input: z.object({ name: z.string() }) }, () => "v2")],
    });
    expect(await stage.client.result("good")).toBe("v2");
    expect((await stage.client.get("good")).version).toBe(2);
    await expect(stage.client.result("bad")).rejects.toThrow(/invalid: name:/);
  });

  scenario("a delayed start stays pending until its time, across a crash", async (stage) => {
    const client = await stage.deploy(app);
    const earliest = stage.clock.now() + 3_600_000;
    const delayed = await client.start(now, null, { delay: "1h" });
    const dated = await client.start(now, null, { startAt: new Date(earliest) });
    await client.signal(delayed.id, "early");
    await stage.crash();
    await stage.deploy(app);
    await client.execute(now);
    expect([(await client.get(delayed.id)).status, (await client.get(dated.id)).status]).toEqual([
      "pending",
      "pending",
    ]);
    stage.skip("1h");
    expect(Math.min(await delayed.result(), await dated.result())).toBeGreaterThanOrEqual(earliest);
  });

  scenario("a sleep can last no time, until a date, or for years", async (stage) => {
    const flow = workflow("flow", async (_, ctx) => {
      await ctx.sleep(0);
      await ctx.sleep(new Date(0));
      const before = Date.now();
      await ctx.sleep("1000d");
      return Date.now() - before >= 1000 * 86_400_000;
    });
    const client = await stage.deploy({ workflows: [flow] });
    const { id, result } = await client.start(flow);
    await stage.until(id, ({ waitingFor }) => Date.parse(waitingFor[0]?.until) > Date.now() + 86_400_000);
    stage.skip("1000d");
    expect(await result()).toBe(true);
  });

  scenario("waiting for a result can time out, and the run goes on", async (stage) => {
    const client = await stage.deploy(app);
    const { id, result } = await client.start(wait);
    await expect(result({ timeout: 50 })).rejects.toThrow(TimeoutError);
    await client.signal(id, "go", 1);
    expect(await result()).toBe(1);
    await expect(client.result("unknown")).rejects.toThrow(NotFoundError);
  });

  scenario(
    "lists are paged, newest first, without values, and filtered by workflow, status and group",
    async (stage) => {
      const client = await stage.deploy(app);
      for (const [id, flow, group] of [
        ["a", wait, "eu"],
        ["b", now, "eu"],
        ["c", wait, "us"],
        ["d", now],
        ["e", wait, "eu"],
      ]) {
        await client.start(flow, "secret", { id, group });
        await stage.until(id, flow === wait ? "waiting" : "completed");
        stage.skip(5);
      }
      const ids = async (options) => (await client.list(options)).runs.map(({ id }) => id).join("");
      await eventually(
        async () => (await ids({ status: "waiting" })) === "eca" && (await ids({ status: "completed" })) === "db",
      );
      expect([
        await ids({ workflow: "now" }),
        await ids({ group: "eu" }),
        await ids({ group: "eu", status: "waiting" }),
      ]).toEqual(["db", "eba", "ea"]);
      const first = await client.list({ limit: 3 });
      expect(first.runs.map(({ id }) => id)).toEqual(["e", "d", "c"]);
      expect(JSON.stringify(first.runs)).not.toContain("secret");
      expect(await ids({ limit: 3, cursor: first.cursor })).toBe("ba");
      await expect(client.list({ cursor: "nonsense" })).rejects.toThrow(ValidationError);
      await expect(client.list({ status: "done" })).rejects.toThrow(ValidationError);
      await eventually(async () => {
        const { runs } = await client.stats();
        return runs.waiting === 3 && runs.completed === 2 && runs.pending + runs.running === 0;
      });
    },
  );

  scenario("the audit trail is paged, and its tail gives what happens next", async (stage) => {
    const client = await stage.deploy(app);
    const { id, result } = await client.start(wait, "input");
    await stage.until(id, "waiting");
    const first = await client.events(id, { limit: 2 });
    const second = await client.events(id, { limit: 2, cursor: first.cursor });
    expect([...first.events, ...second.events]).toMatchObject([
      { type: "started", value: "input" },
      { type: "began" },
      { type: "called", kind: "signal" },
    ]);
    expect(second.cursor).toBeUndefined();
    await client.signal(id, "go", 1);
    await result();
    expect((await client.events(id, { cursor: second.tail })).events.map(({ type }) => type)).toEqual([
      "signalled",
      "taken",
      "ended",
    ]);
    await expect(client.events(id, { cursor: "nonsense" })).rejects.toThrow(ValidationError);
  });
};
