import { ConflictError, RunBlockedError, RunFailedError, TimeoutError, ValidationError } from "../base/errors.js";
import { show } from "../base/names.js";
import { forInstance, instanceOf } from "../client/instance.js";
import type { DecisionOptions, ForkOptions, ListOptions, RunHandle, StartOptions } from "../client/types.js";
import { compact } from "../client/views.js";
import type { Access } from "./access.js";
import { runAddress, withQuery } from "./address.js";
import { fitHistory, fitPage, fitRun } from "./fit.js";
import { type Call, type MigrationOptions, type Query, type Reply, type Route, waitOf } from "./route.js";
import {
  dedupeKey,
  duration,
  flag,
  id,
  instant,
  limit,
  listOf,
  name,
  object,
  options,
  ref,
  status,
  tags,
  text,
  value,
} from "./schemas.js";
import { PREFIX } from "./wire.js";

const WAITING = {
  wait: { ...duration, description: "How long to wait for the run to end or block. At most 25s." },
  waitIfBlocked: { ...flag, description: "Wait through `blocked` too." },
};
const PAGING = { limit, cursor: text };
const ISO_TIME = { ...instant, ...text, description: "ISO text with an offset." };
const STARTED = object({ id, created: flag });

function startedReply(handle: RunHandle, basePath: string): Reply {
  const { id, created } = handle;
  const output = withQuery(runAddress(id, "/output"), { instance: instanceOf(handle) });
  return {
    status: created ? 201 : 200,
    value: { id, created },
    headers: {
      location: `${basePath}${PREFIX}${runAddress(id)}`,
      link: `<${basePath}${PREFIX}${output}>; rel="related"`,
    },
  };
}

const toStart = ({ id }: { id?: unknown }): Access => compact({ action: "start", runId: id as string | undefined });

/** A start that names a run can also signal one that is open, or erase one that has ended. */
function accessToStart({ id, signal, reuseId }: StartOptions): [Access, ...Access[]] {
  const toSend: Access[] = id !== undefined && signal ? [{ action: "send", runId: id }] : [];
  const toErase: Access[] = id !== undefined && reuseId ? [{ action: "manage", runId: id }] : [];
  return [toStart({ id }), ...toSend, ...toErase];
}

function toListOptions({ tag = [], ...query }: Query): ListOptions {
  const tags = new Map<string, string>();
  for (const pair of tag) {
    const [, name, value] = /^([^:]*):(.*)$/s.exec(pair) ?? [];
    if (name === undefined || value === undefined)
      throw new ValidationError(`tag is ${show(pair)}. Use name:value, as in customer:acme.`);
    if ((tags.get(name) ?? value) !== value)
      throw new ValidationError(`Tag ${show(name)} is given with two values, and a run has only one.`);
    tags.set(name, value);
  }
  return tags.size === 0 ? query : { ...query, tags: Object.fromEntries(tags) };
}

async function outputOf(call: Call): Promise<unknown> {
  const { client, id, query, abortSignal } = call;
  try {
    // However short its timeout, `result` looks once.
    const options = { timeout: waitOf(call) || 1, waitIfBlocked: query.waitIfBlocked, abortSignal };
    return await client.result(id, forInstance(query.instance, options));
  } catch (error) {
    if (error instanceof TimeoutError) throw new TimeoutError(`Run "${id}" has not ended yet, so it has no output.`);
    throw error;
  }
}

async function runAfterWait(call: Call) {
  if (waitOf(call) > 0) {
    await outputOf(call).catch((error: unknown) => {
      if (![RunFailedError, RunBlockedError, TimeoutError].some((type) => error instanceof type)) throw error;
    });
  }
  return fitRun(await call.client.get(call.id), call);
}

const valueRoute = (member: "input" | "state", operation: string, summary: string): Route => ({
  method: "GET",
  path: `/runs/{id}/${member}`,
  operation,
  action: "read",
  summary,
  gives: [[200, value]],
  serve: async ({ client, id }) => ({ value: (await client.get(id))[member] }),
});

/** A request that is stored at once, and that the run acts on at its next turn. */
function requestRoute(
  step: string,
  route: Pick<Route, "operation" | "action" | "summary" | "query" | "body">,
  send: (call: Call) => Promise<void>,
): Route {
  return {
    ...route,
    method: "POST",
    path: `/runs/{id}/${step}`,
    gives: [[202, object({ id })]],
    refuses: [409],
    serve: (call) => send(call).then(() => ({ value: { id: call.id } })),
  };
}

const decisionRoute = (verb: "approve" | "reject", summary: string) =>
  requestRoute(
    verb,
    { operation: `${verb}Run`, action: "decide", summary, body: options({}, { key: name, by: text, comment: text }) },
    ({ client, id, body, caller }) => client[verb](id, { ...(body as DecisionOptions), ...(caller && { by: caller }) }),
  );

export const RUN_ROUTES: Route[] = [
  {
    method: "POST",
    path: "/runs",
    operation: "startRun",
    action: "start",
    summary: "Start a run. A taken id gives 200 and starts nothing",
    body: options(
      { workflow: name },
      {
        input: value,
        id,
        delay: { ...duration, type: ["string", "number"], minimum: 0, description: "Text, or milliseconds." },
        startAt: { ...instant, description: `${instant.description} Not with a delay.` },
        group: id,
        headers: { type: "object" },
        tags,
        signal: {
          ...options({ name }, { payload: value, dedupeKey }),
          description: "Delivered to the run, whether this request starts it or it is open already.",
        },
        reuseId: { ...flag, description: "An ended run that has the id is erased, and a new one is started." },
      },
    ),
    gives: [
      [201, STARTED],
      [200, STARTED],
    ],
    refuses: [404, 409],
    needs: accessToStart,
    async serve({ client, body, basePath }) {
      const { workflow, input, ...startOptions } = body as StartOptions & { workflow: string; input?: unknown };
      return startedReply(await client.start(workflow, input, startOptions), basePath);
    },
  },
  {
    method: "POST",
    path: "/runs/{id}/fork",
    operation: "forkRun",
    action: "manage",
    summary: "Start a run that has this one's results before a step, and goes on from there",
    body: options({ step: { type: "integer", minimum: 1, examples: [1, 2] } }, { id }),
    gives: [
      [201, STARTED],
      [200, STARTED],
    ],
    refuses: [409],
    needs: (body, id) => [{ action: "manage", runId: id }, toStart(body)],
    serve: async ({ client, id, body, basePath }) => startedReply(await client.fork(id, body as ForkOptions), basePath),
  },
  {
    method: "POST",
    path: "/runs/{id}/migrate",
    operation: "migrateRun",
    action: "manage",
    summary: "Move a pinned run to the server's code, if it passes the strict check",
    body: options({}, { accept: listOf(text) }),
    gives: [[200, object({}, { build: text, reason: { ...text, description: "Why the run kept its build." } })]],
    refuses: [409],
    async serve({ migrate, id, body }) {
      if (!migrate) throw new ConflictError("This server can't move runs to its code. Use perdure migrate with --db.");
      const { accept = [] } = body as MigrationOptions;
      if (accept.some((item) => typeof item !== "string")) throw new ValidationError("accept must be a list of text.");
      return { value: await migrate(id, body as MigrationOptions) };
    },
  },
  {
    method: "GET",
    path: "/runs",
    operation: "listRuns",
    action: "read",
    summary: "List runs, newest first, without their values",
    query: {
      workflow: name,
      status,
      group: id,
      tag: {
        ...listOf({ ...text, pattern: "^[^:]+:", examples: ["customer:acme"] }),
        description: "name:value. A run must have all that are given.",
      },
      createdAfter: ISO_TIME,
      createdBefore: ISO_TIME,
      ...PAGING,
    },
    gives: [[200, object({ runs: listOf(ref("RunSummary")) }, { cursor: text })]],
    serve: async (call) => ({ value: await fitPage(call, (query) => call.client.list(toListOptions(query))) }),
  },
  {
    method: "GET",
    path: "/runs/{id}",
    operation: "getRun",
    action: "read",
    summary: "Get a run, or wait for it",
    query: WAITING,
    gives: [[200, ref("Run")]],
    serve: async (call) => ({ value: await runAfterWait(call) }),
  },
  {
    method: "DELETE",
    path: "/runs/{id}",
    operation: "deleteRun",
    action: "manage",
    summary: "Erase an ended run",
    gives: [[204, null]],
    refuses: [409],
    serve: ({ client, id }) => client.delete(id).then(() => ({})),
  },
  {
    method: "GET",
    path: "/runs/{id}/output",
    operation: "getOutput",
    action: "read",
    summary: "Get a completed run's output, or wait for it",
    query: {
      ...WAITING,
      instance: {
        ...text,
        description: "From the Link of a start. If another run has since taken the id, it gives 409.",
      },
    },
    gives: [[200, value]],
    refuses: [409],
    serve: async (call) => ({ value: await outputOf(call) }),
  },
  valueRoute("input", "getInput", "Get a run's input"),
  valueRoute("state", "getState", "Get the state that a run last published"),
  {
    method: "GET",
    path: "/runs/{id}/events",
    operation: "listEvents",
    action: "read",
    summary: "Read a run's audit trail, oldest first",
    query: PAGING,
    gives: [[200, object({ events: listOf(ref("Event")) }, { cursor: text, tail: text })]],
    serve: async (call) => ({ value: await fitPage(call, (query) => call.client.events(call.id, query)) }),
  },
  {
    method: "GET",
    path: "/runs/{id}/history",
    operation: "getHistory",
    action: "read",
    summary: "Get a run's stored history: whole if it fits, and otherwise in parts",
    query: { cursor: text },
    gives: [[200, { oneOf: [ref("History"), ref("HistoryPart")] }]],
    refuses: [409],
    serve: async (call) => ({ value: fitHistory(await call.client.history(call.id), call) }),
  },
  requestRoute(
    "signals/{name}",
    {
      operation: "signalRun",
      action: "send",
      summary: "Send a signal. The body is its payload",
      query: { dedupeKey: { ...dedupeKey, description: "A repeated key is accepted and never delivered." } },
      body: value,
    },
    ({ client, id, name, body, query }) => client.signal(id, name, body, query),
  ),
  requestRoute(
    "cancel",
    {
      operation: "cancelRun",
      action: "manage",
      summary: "Cancel a run",
      body: options({}, { reason: text, force: flag }),
    },
    ({ client, id, body }) => client.cancel(id, body as { reason?: string; force?: boolean }),
  ),
  requestRoute(
    "retry",
    { operation: "retryRun", action: "manage", summary: "Let a failed run go on from the step that failed" },
    ({ client, id }) => client.retry(id),
  ),
  decisionRoute("approve", "Approve what a run waits for"),
  decisionRoute("reject", "Reject what a run waits for"),
];
