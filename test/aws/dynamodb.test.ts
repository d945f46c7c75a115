import { activity, workflow } from "perdure";
import { Kit, signal } from "../../shared/testing/conformance/kit.js";
import { eventually, gate, rejection } from "../support/waiting.js";
import { answer, refusal } from "./calls.js";
import { commitThen500 } from "./faults.js";
import { chainApp, deploymentTest, first, waiter } from "./fixtures.js";

const isPutOf = (prefix) => (call) => call.operation === "PutItem" && call.input.Item.pk.S.startsWith(prefix);
const runItem = async (t, id) => (await t.emulators.items("workflows")).find(({ pk }) => pk.S === `run#${id}`);
const dueOf = async (t, id) => Number((await runItem(t, id)).due?.N ?? Infinity);

/** Holds back the first call that matches, until the gate is opened. */
function holdBack(t, matches) {
  const [reached, release] = [gate(), gate()];
  const isFirst = first(1, matches);
  t.emulators.layers.push(async (call, next) => {
    if (!isFirst(call)) return next();
    reached.open();
    await release;
    return next();
  });
  return { reached, release };
}

deploymentTest("when every write commits and reports a 500, each is recognised and none is made twice", async (t) => {
  const seenBodies = new Set();
  t.emulators.layers.push(commitThen500(({ body }) => !seenBodies.has(`${body}`) && seenBodies.add(`${body}`)));
  const { app, seen } = chainApp();
  t.deploy({ ...app, workflows: [...app.workflows, waiter] });
  const { id, created, result } = await t.client.start(waiter);
  await t.client.signal(id, "go", "once");
  expect([created, await result(), await t.client.execute("chain", 2), seen]).toEqual([true, "once", 2, [0, 1]]);
  expect((await t.client.events(id)).events.filter(({ type }) => type === "signalled")).toHaveLength(1);
  await t.client.schedules.set({ id: "s", workflow: "waiter", cron: "0 3 * * *" });
  await t.client.schedules.delete("s");
  await t.rest();
  const tallies = (await t.emulators.items("workflows")).filter(({ pk }) => pk.S.startsWith("tally#"));
  expect(tallies.reduce((sum, item) => sum + Number(item.completed?.N ?? 0), 0)).toBe(2);
});

deploymentTest("a count whose answer was lost isn't added again after other writers' counts", async (t) => {
  const { workflows } = t.backend.cloud;
  const key = { pk: "tally#0", sk: 0 };
  const isFirst = first(1, (call) => call.operation === "UpdateItem");
  t.emulators.layers.push(async (call, next) => {
    if (!isFirst(call)) return next();
    await next();
    for (let other = 0; other < 11; other++) await workflows.add(key, { failed: 1 }, `other ${other}`);
    return refusal(500, "InternalServerError");
  });
  await workflows.add(key, { completed: 1 }, "own");
  expect(await workflows.getMany([key])).toMatchObject([{ completed: 1, failed: 11 }]);
});

deploymentTest("a writer recognises its entry even if that is erased before it asks", async (t) => {
  const kit = new Kit(t.backend);
  const run = await kit.create("r");
  const change = kit.next(run);
  const isFirst = first(1, isPutOf("log#"));
  t.emulators.layers.push(async (call, next) => {
    if (!isFirst(call)) return next();
    await next();
    await t.backend.erase(await kit.append(change.run), { beforeSlot: 2, beforeTask: 0, keepTasks: [] });
    return refusal(500, "InternalServerError");
  });
  expect(await t.backend.append(change)).toBe(true);
});

deploymentTest("an entry and a head beyond 400 KB go to S3, and a loser's objects don't stay", async (t) => {
  const kit = new Kit(t.backend);
  const run = await kit.create("r");
  const waits = Array.from({ length: 2000 }, (_, call) => ({ kind: "approval", name: "k".repeat(200), call, slot: 1 }));
  const changes = [1, 2].map(() => kit.next(run, { events: signal("x".repeat(500_000)), head: { waits } }));
  expect((await Promise.all(changes.map((change) => t.backend.append(change)))).sort()).toEqual([false, true]);
  expect((await t.backend.getRun("r")).head.waits).toHaveLength(2000);
  expect(t.emulators.objectKeys()).toHaveLength(2);
});

deploymentTest("queries follow their cursor past 1 MB, and past a page that is empty", async (t) => {
  const kit = new Kit(t.backend);
  let run = await kit.create("r");
  for (let i = 0; i < 24; i++) run = await kit.append(run, { events: signal("x".repeat(47_000)) });
  t.emulators.layers.push((call, next) => {
    if (call.operation !== "Query" || call.input.IndexName || call.input.ExclusiveStartKey) return next();
    const pk = call.input.ExpressionAttributeValues[":p"];
    return call.input.ScanIndexForward ? next() : answer({ Items: [], LastEvaluatedKey: { pk, sk: { N: "99" } } });
  });
  expect((await t.backend.getRun("r")).slot).toBe(24);
  expect(await t.backend.readLog(run, 1)).toHaveLength(24);
});

deploymentTest("what a throttled batch leaves unprocessed is asked for again", async (t) => {
  const kit = new Kit(t.backend);
  const run = await kit.create("r");
  for (const task of [1, 2]) await t.backend.updateTask(run, task, { type: "revoke" });
  const throttled = { BatchGetItem: first(1), BatchWriteItem: first(1) };
  t.emulators.layers.push((call, next) => {
    const left = call.input?.RequestItems;
    return throttled[call.operation]?.() ? answer({ UnprocessedKeys: left, UnprocessedItems: left }) : next();
  });
  expect(await t.deployment.backend().readTasks(run, [1, 2])).toHaveLength(2);
  await t.backend.erase(await kit.markDeleted(run));
  expect(await t.backend.readLog(run, 0, 1)).toEqual([]);
});

deploymentTest("with indexes that never catch up, a run still goes on and `get` is exact", async (t) => {
  t.emulators.layers.push((call, next) => (call.input?.IndexName ? answer({ Items: [] }) : next()));
  t.deploy(chainApp().app);
  const { id, result } = await t.client.start("chain", 2);
  await result();
  expect([(await t.client.get(id)).status, (await t.client.list()).runs]).toEqual(["completed", []]);
  const reads = t.calls.filter(({ operation, input }) => /GetItem|Query/.test(operation) && !input.IndexName);
  expect(reads.filter(({ body }) => !body.includes('"ConsistentRead":true'))).toEqual([]);
});

deploymentTest("every index key is spread over several partitions", async (t) => {
  const kit = new Kit(t.backend);
  const head = { status: "waiting", waits: [{ kind: "approval", name: "ok", call: 1, slot: 0 }] };
  for (const id of "abcdefghijkl") await kit.create(id, { group: "g", head }, 1);
  const items = (await t.emulators.items("workflows")).filter(({ run }) => run);
  for (const key of ["ageKey", "workflowKey", "statusKey", "groupKey", "approvalKey", "dueKey"]) {
    expect(new Set(items.map((item) => item[key].S)).size).toBeGreaterThan(2);
  }
});

deploymentTest("a deleted run leaves only tombstones, which hold no data and outlive any message", async (t) => {
  const echo = activity("echo", (value) => value);
  const flow = workflow("flow", async (text, ctx) => [
    await ctx.run(echo, text),
    await ctx.run(echo, text.repeat(20_000)),
  ]);
  t.deploy({ workflows: [flow], activities: [echo] });
  await t.client.execute(flow, "secret", { id: "r" });
  await t.rest();
  expect(t.emulators.objectKeys()).not.toEqual([]);
  await t.client.delete("r");
  const items = [...(await t.emulators.items("workflows")), ...(await t.emulators.items("executions"))];
  const left = items.filter(({ pk }) => !pk.S.startsWith("tally#"));
  expect(new Set(left.map((item) => Object.keys(item).sort().join()))).toEqual(new Set(["expires,pk,rev,sk,v"]));
  expect(Math.min(...left.map(({ expires }) => expires.N))).toBeGreaterThan(Date.now() / 1000 + 14 * 86_400);
  expect(t.emulators.objectKeys()).toEqual([]);
  expect(t.calls.filter(({ resource }) => resource === "recordsTable")).toEqual([]);
});

deploymentTest("an erased slot stays shut to a warm writer, and after its tombstone has expired", async (t) => {
  const kit = new Kit(t.backend);
  const warm = await kit.append(await kit.create("r"), { head: { status: "running" }, due: Date.now() + 600_000 });
  const other = new Kit(t.deployment.backend());
  await other.backend.erase(await other.markDeleted(warm));
  const late = () => t.backend.append(kit.next(warm, { due: Date.now() + 700_000 }));
  expect(await late()).toBe(false);
  t.clock.skip(20 * 86_400_000);
  expect(await t.backend.readLog(warm, 0)).toEqual([]);
  for (const { pk, sk } of await t.emulators.items("workflows")) {
    await t.emulators.dynamodb("DeleteItem", { TableName: "workflows", Key: { pk, sk } });
  }
  expect(await late()).toBe(false);
});

deploymentTest("an inline step is one write, and the run's item isn't touched for it", async (t) => {
  const kit = new Kit(t.backend);
  const step = { head: { status: "running" }, due: Date.now() + 600_000 };
  let run = await kit.append(await kit.create("r"), step);
  t.calls.length = 0;
  for (let i = 1; i <= 3; i++) run = await kit.append(run, { due: step.due + i });
  expect(t.calls.map(isPutOf("log#"))).toEqual([true, true, true]);
});

deploymentTest("a check-up doesn't put off the due time under a writer that is about to append", async (t) => {
  const kit = new Kit(t.backend);
  const run = await kit.create("r");
  const due = Date.now() + 5000;
  const { reached, release } = holdBack(t, isPutOf("log#"));
  const appending = kit.append(run, { due });
  await reached;
  await t.backend.settle(run, undefined, []);
  expect(await dueOf(t, "r")).toBe(due);
  t.clock.skip(6 * 60_000);
  await t.backend.settle(run, undefined, []);
  expect(await dueOf(t, "r")).toBe(Infinity);
  release.open();
  await appending;
  expect(await dueOf(t, "r")).toBe(due);
});

deploymentTest("nor before the time on which a warm writer relies", async (t) => {
  const kit = new Kit(t.backend);
  const due = Date.now() + 600_000;
  const run = await kit.append(await kit.create("r"), { head: { status: "running" }, due });
  await t.deployment.backend().settle(run, due + 200_000, []);
  expect(await dueOf(t, "r")).toBe(due);
  t.clock.skip(600_000);
  await t.deployment.backend().settle(run, due + 200_000, []);
  expect(await dueOf(t, "r")).toBe(due + 200_000);
});

deploymentTest(
  "lists that a crash left stale are repaired by a check-up, which then clears the due time",
  async (t) => {
    let isDown = true;
    const isEnding = (call) => isDown && call.input?.Item?.status?.S === "completed";
    t.emulators.layers.push((call, next) => (isEnding(call) ? refusal(400, "ValidationException") : next()));
    t.deploy(chainApp().app);
    await t.client.execute("chain", 0, { id: "r" });
    await t.rest();
    expect((await t.client.list({ status: "completed" })).runs).toEqual([]);
    isDown = false;
    await t.deployment.sweep();
    await eventually(async () => (await t.client.list({ status: "completed" })).runs.length === 1);
    expect(await dueOf(t, "r")).toBe(Infinity);
  },
);

deploymentTest("large counts come from the tallies, without a look at the runs", async (t) => {
  await t.backend.cloud.workflows.add({ pk: "tally#3", sk: 0 }, { completed: 5_000_000, blocked: 1 }, "token");
  expect((await t.client.stats()).runs).toMatchObject({ completed: 5_000_000, blocked: 0 });
  expect(t.calls.filter(({ operation, body }) => operation === "Query" && body.includes("completed#"))).toEqual([]);
});

deploymentTest("a signal that races the run's end is either in its history or refused", async (t) => {
  t.deploy({ workflows: [waiter] });
  const { id, result } = await t.client.start(waiter);
  await t.until(id, "waiting");
  const outcomes = await Promise.allSettled([1, 2, 3, 4, 5, 6].map((n) => t.client.signal(id, "go", n)));
  await result();
  const { events } = await t.client.events(id);
  const stored = events.filter(({ type }) => type === "signalled").map(({ value }) => value);
  expect(outcomes.map(({ reason }) => reason?.name)).toEqual(
    outcomes.map((_, i) => (stored.includes(i + 1) ? undefined : "ConflictError")),
  );

  const late = await t.client.start(waiter);
  await t.until(late.id, "waiting");
  const { reached, release } = holdBack(t, (call) => isPutOf("log#")(call) && call.body.includes("too late"));
  const refused = rejection(t.client.signal(late.id, "go", "too late"));
  await reached;
  await t.client.signal(late.id, "go", "in time");
  expect(await late.result()).toBe("in time");
  release.open();
  expect((await refused).name).toBe("ConflictError");
});

deploymentTest("an item from a newer release is refused, and left as it is", async (t) => {
  await t.client.start(waiter, undefined, { id: "r" });
  const Item = { ...(await runItem(t, "r")), v: { N: "2" } };
  await t.emulators.dynamodb("PutItem", { TableName: "workflows", Item });
  await expect(t.client.cancel("r")).rejects.toThrow(/newer Perdure/);
  expect(await runItem(t, "r")).toEqual(Item);
});

deploymentTest("a read of the log fetches no large entry past `maxBytes`, and one of 40 MB is whole", async (t) => {
  const kit = new Kit(t.backend);
  let run = await kit.create("r");
  for (const size of [60_000, 60_000, 40e6]) run = await kit.append(run, { events: signal("x".repeat(size)) });
  t.calls.length = 0;
  expect((await t.backend.readLog(run, 0, undefined, 100_000)).map(({ slot }) => slot)).toEqual([0, 1, 2]);
  expect(t.calls.filter(({ service }) => service === "s3")).toHaveLength(2);
  expect(JSON.stringify(await t.backend.readLog(run, 3, undefined, 1)).length).toBeGreaterThan(40e6);
});

for (const attribute of ["entry", "head"]) {
  deploymentTest(`a run with a damaged ${attribute} is named, hides no other, and can be erased`, async (t) => {
    const kit = new Kit(t.backend);
    const [run] = [await kit.create("broken"), await kit.create("whole")];
    const item = (await t.emulators.items("workflows")).find(({ pk }) => pk.S === `log#${run.incarnation}`);
    await t.emulators.dynamodb("PutItem", { TableName: "workflows", Item: { ...item, [attribute]: { S: "{oops" } } });
    const error = await rejection(attribute === "head" ? t.backend.getRun("broken") : t.backend.readLog(run, 0));
    expect(error).toMatchObject({ name: "StorageError", message: expect.stringMatching(/run "broken" is damaged/) });
    expect((await t.backend.listRuns({ limit: 5 })).runs.map(({ id }) => id)).toEqual(["whole", "broken"]);
    await t.backend.erase(run);
    expect(await t.backend.getRun("broken")).toBeUndefined();
  });
}

deploymentTest("a list between two times reads no run outside them, in either order", async (t) => {
  const runs = [];
  for (const id of "abcdef") {
    t.clock.skip(1000);
    await t.client.start(waiter, undefined, { id });
    runs.push(await t.backend.getRun(id));
  }
  t.calls.length = 0;
  const query = { createdAfter: runs[0].createdAt, createdBefore: runs[4].createdAt, limit: 2 };
  for (const [oldestFirst, ids] of [
    [undefined, "dcb"],
    [true, "bcd"],
  ]) {
    const page = await t.backend.listRuns({ ...query, oldestFirst });
    const rest = await t.backend.listRuns({ ...query, oldestFirst, cursor: page.cursor });
    expect([[...page.runs, ...rest.runs].map(({ id }) => id).join(""), rest.cursor]).toEqual([ids, undefined]);
  }
  expect(t.calls.filter(({ input }) => !input.IndexName)).toHaveLength(6);
});

deploymentTest("a start with reuseId survives the late removal of what its first try wrote", async (t) => {
  const quick = workflow("quick", (value) => value);
  t.deploy({ workflows: [quick] });
  await t.client.execute(quick, 1, { id: "r" });
  await t.rest();
  let late;
  t.emulators.layers.push((call, next) => {
    if (late || call.operation !== "DeleteItem" || !call.input.Key.pk.S.startsWith("log#")) return next();
    late = next;
    return refusal(400, "ValidationException");
  });
  expect(await t.client.execute(quick, 2, { id: "r", reuseId: true })).toBe(2);
  await late();
  expect(await t.client.get("r")).toMatchObject({ input: 2, output: 2 });
});
