import { randomUUID } from "node:crypto";
import { FOREVER, parseDuration } from "../base/duration.js";
import { ConflictError, TimeoutError } from "../base/errors.js";
import { createWriter } from "../base/log-writer.js";
import { checkId, checkName, checkOptions } from "../base/names.js";
import { runIdOfToken } from "../base/tokens.js";
import { checkDecision } from "../client/approvals.js";
import { noSuchCallback } from "../client/callbacks.js";
import { checkFork } from "../client/fork.js";
import { guardClient } from "../client/guard.js";
import { createHandle, instanceOf } from "../client/instance.js";
import {
  checkResultOptions,
  type ExecuteOptions,
  notEndedInTime,
  splitOptions,
  stoppedWaiting,
} from "../client/results.js";
import { checkRange } from "../client/schedules.js";
import { checkFrom, followStream } from "../client/streams.js";
import type {
  ApprovalPage,
  Callbacks,
  Chunk,
  Client,
  DecisionOptions,
  EventPage,
  ForkOptions,
  ListOptions,
  PageOptions,
  PendingApproval,
  ReadStreamOptions,
  ResultOptions,
  Run,
  RunHandle,
  RunHistory,
  RunSummary,
  Schedule,
  Schedules,
  SignalOptions,
  StartOptions,
  StreamOptions,
  StreamPage,
  UpdateOptions,
} from "../client/types.js";
import { checkUpdateOptions, isRejection, noReplyInTime } from "../client/updates.js";
import { compact } from "../client/views.js";
import type { Entry } from "../history/events.js";
import { toErrorInfo, toFailure } from "../history/failure.js";
import { type Codec, plainCodec } from "../history/values.js";
import { ANSWER } from "../replay/answers.js";
import type { Registry } from "../sdk/registry.js";
import { checkSchedule } from "../sdk/schedule.js";
import { type AnySignal, type AnyUpdate, messageName } from "../sdk/signal.js";
import type { AnyWorkflow } from "../sdk/workflow.js";
import type { Stats } from "../store/backend.js";
import { checkPayload, type Outgoing } from "../store/signals.js";
import { runAddress } from "./address.js";
import { createEndpoint, type Endpoint, type UrlOptions } from "./endpoint.js";
import { LongPolls, NOT_YET } from "./long-poll.js";
import { keyOrRandom, listQuery, refuseTransaction, startBody } from "./outgoing.js";
import type { Migration, MigrationOptions } from "./route.js";
import { type Answer, type Exchange, send } from "./transport.js";
import { type HistoryPart, type RunValue, Wire } from "./wire.js";
import type { AppInfo } from "./workflows.js";

const HISTORY_TRIES = 3;
/** The server's timer may fire a little early by this process's clock. */
const TIMER_SLACK = 50;

type Creation = Pick<Exchange, "path" | "once"> & { body: { id: string; step?: number } };

const runPath = (id: string, step = "") => runAddress(checkId(id), step);
// A checked name needs no escaping.
const schedulePath = (id: string, step = "") => `/schedules/${checkName(id, "The schedule's id")}${step}`;

/**
 * A client that goes through the HTTP API. The server checks everything. Values are checked here too, so that one
 * that can't be stored gets the same error as from a direct client, and is never sent.
 */
export class HttpClient implements Client {
  private readonly endpoint: Endpoint;
  private readonly wire: Wire;
  /** Checks a value before it is sent, and logs what it will lose. */
  private readonly codec: Codec;
  private readonly polls = new LongPolls();

  readonly schedules: Schedules = {
    set: async (options) => {
      const body = checkSchedule(options);
      this.codec.encode(body.input, `The input of schedule "${body.id}"`);
      return this.ask({ method: "PUT", path: schedulePath(body.id), body });
    },
    list: () => this.readAll<Schedule>("/schedules"),
    get: async (id) => this.read(schedulePath(id)),
    pause: async (id) => this.ask({ method: "POST", path: schedulePath(id, "/pause") }),
    resume: async (id) => this.ask({ method: "POST", path: schedulePath(id, "/resume") }),
    trigger: async (id) => this.fire(schedulePath(id, "/trigger")),
    backfill: async (id, range) => {
      const [from, to] = checkRange(range);
      return this.fire(schedulePath(id, "/backfill"), { from, to });
    },
    delete: async (id) => this.ask({ method: "DELETE", path: schedulePath(id), once: true }),
  };

  readonly callbacks: Callbacks = {
    complete: async (token, value) => {
      this.codec.encode(value, ANSWER);
      await this.answer(token, "", value);
    },
    fail: async (token, error) => this.answer(token, "/fail", toErrorInfo(toFailure(error ?? "The callback failed"))),
  };

  constructor(
    options: UrlOptions,
    readonly registry?: Registry,
  ) {
    const log = createWriter(undefined);
    this.codec = (registry?.codec ?? plainCodec).with({ warn: (message) => log("warn", message) });
    this.wire = new Wire(registry?.app.types);
    this.endpoint = createEndpoint(options);
    guardClient(this);
  }

  async start<O>(target: AnyWorkflow | string, input?: unknown, options: StartOptions = {}): Promise<RunHandle<O>> {
    const body = await startBody({ target, input, options }, this.codec, this.registry);
    // A repeat could replace the very run that the first request started, unless a signal's key shows that it is one.
    const once = Boolean(body.reuseId) && !body.signal;
    return this.create({ path: "/runs", body, once }, options.id === undefined);
  }

  async fork<O>(originId: string, options: ForkOptions): Promise<RunHandle<O>> {
    const path = runPath(originId, "/fork");
    checkFork(options);
    return this.create(
      { path, body: { step: options.step, id: options.id ?? randomUUID() } },
      options.id === undefined,
    );
  }

  async execute<O>(target: AnyWorkflow | string, input?: unknown, options: ExecuteOptions = {}) {
    const [startOptions, resultOptions] = splitOptions(options);
    return (await this.start<O>(target, input, startOptions)).result(resultOptions);
  }

  async result<O>(id: string, options: ResultOptions = {}): Promise<O> {
    const path = runPath(id, "/output");
    const timeout = checkResultOptions(options);
    const { abortSignal, waitIfBlocked } = options;
    const timedOut = () => notEndedInTime(id, timeout);
    const stopped = (why: string) => stoppedWaiting(id, why);
    return this.polls.until<O>({ timeout, abortSignal, timedOut, stopped }, (wait, signal) => {
      const query = { wait, waitIfBlocked: waitIfBlocked ? true : undefined, instance: instanceOf(options) };
      return this.ask<O>({ method: "GET", path, query, signal }).catch((error: unknown) => {
        if (signal.aborted || !(error instanceof TimeoutError)) throw error;
        return NOT_YET;
      });
    });
  }

  async get(id: string): Promise<Run> {
    const { omitted = [], ...run } = await this.read<Run & { omitted?: RunValue[] }>(runPath(id));
    const values = await Promise.all(omitted.map(async (key) => [key, await this.read(runPath(id, `/${key}`))]));
    return { ...run, ...compact(Object.fromEntries(values)) };
  }

  async list(options: ListOptions = {}): Promise<{ runs: RunSummary[]; cursor?: string }> {
    return this.read("/runs", listQuery(options));
  }

  async events(id: string, options: PageOptions = {}): Promise<EventPage> {
    checkOptions(options, ["limit", "cursor"], "events");
    return this.read(runPath(id, "/events"), { ...options });
  }

  async history(id: string): Promise<RunHistory> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.readHistory(runPath(id, "/history"));
      } catch (error) {
        if (!(error instanceof ConflictError) || tries === HISTORY_TRIES) throw error;
      }
    }
  }

  stats(): Promise<Stats> {
    return this.read("/stats");
  }

  /** Not part of `Client`, since a back end doesn't know the app. */
  workflows(): Promise<AppInfo> {
    return this.read("/workflows");
  }

  /** Not part of `Client`: the server moves a pinned run to the code that it has. */
  async migrate(id: string, options: MigrationOptions = {}): Promise<Migration> {
    return this.ask({ method: "POST", path: runPath(id, "/migrate"), body: { ...options } });
  }

  async signal(id: string, message: AnySignal | string, body?: unknown, options: SignalOptions = {}): Promise<void> {
    checkOptions(options, ["dedupeKey", "transaction"], "signal");
    refuseTransaction(options);
    const name = messageName(message, "signal");
    const path = runPath(id, `/signals/${name}`);
    const dedupeKey = keyOrRandom(options.dedupeKey);
    const payload = this.codec.encode(body, `The payload of signal "${name}"`);
    await this.checkMessage(id, { message, kind: "signal", payload });
    await this.ask({ method: "POST", path, query: { dedupeKey }, body });
  }

  async update<R>(id: string, message: AnyUpdate | string, body?: unknown, options: UpdateOptions = {}): Promise<R> {
    const { timeout } = checkUpdateOptions(options);
    const name = messageName(message, "update");
    const path = runPath(id, `/updates/${name}`);
    const dedupeKey = keyOrRandom(options.dedupeKey);
    const payload = this.codec.encode(body, `The payload of update "${name}"`);
    await this.checkMessage(id, { message, kind: "update", payload });
    const timedOut = () => noReplyInTime(id, name, timeout);
    const stopped = (why: string) => stoppedWaiting(id, why);
    return this.polls.until<R>({ timeout, abortSignal: options.abortSignal, timedOut, stopped }, (wait, signal) =>
      this.ask<R>({ method: "POST", path, query: { dedupeKey, wait }, body, signal }).catch((error: unknown) => {
        if (signal.aborted || isRejection(error) || !(error instanceof TimeoutError)) throw error;
        return NOT_YET;
      }),
    );
  }

  stream<T>(id: string, options: StreamOptions = {}): AsyncIterable<Chunk<T>> {
    return followStream((page) => this.readStream(id, page), options);
  }

  async readStream(id: string, options: ReadStreamOptions = {}): Promise<StreamPage> {
    const path = runPath(id, "/stream");
    checkOptions(options, ["from", "wait", "abortSignal"], "readStream");
    const from = checkFrom(options.from);
    const deadline = performance.now() + parseDuration(options.wait ?? 0, "wait");
    const left = () => Math.max(Math.floor(deadline - performance.now()), 0);
    const stopped = (why: string) => stoppedWaiting(id, why);
    // The end of this wait is an empty page from the server, so the poll has no timeout of its own.
    const patience = {
      timeout: FOREVER,
      abortSignal: options.abortSignal,
      timedOut: () => stopped("time ran out"),
      stopped,
    };
    return this.polls.until<StreamPage>(patience, async (most, signal) => {
      const query = { from, wait: Math.min(left(), most) };
      const page = await this.ask<StreamPage>({ method: "GET", path, query, signal });
      return page.chunks.length > 0 || page.ended || left() < TIMER_SLACK ? page : NOT_YET;
    });
  }

  async cancel(id: string, options: { reason?: string; force?: boolean } = {}): Promise<void> {
    checkOptions(options, ["reason", "force"], "cancel");
    await this.ask({ method: "POST", path: runPath(id, "/cancel"), body: { ...options } });
  }

  async retry(id: string): Promise<void> {
    await this.ask({ method: "POST", path: runPath(id, "/retry"), once: true });
  }

  async delete(id: string): Promise<void> {
    await this.ask({ method: "DELETE", path: runPath(id), once: true });
  }

  approvals(): Promise<PendingApproval[]> {
    return this.readAll("/approvals");
  }

  async listApprovals(options: PageOptions = {}): Promise<ApprovalPage> {
    checkOptions(options, ["limit", "cursor"], "listApprovals");
    const query = { cursor: options.cursor, limit: options.limit ?? 100 };
    const { value, next } = await this.send<PendingApproval[]>({ method: "GET", path: "/approvals", query });
    return compact({ approvals: value, cursor: next });
  }

  approve(id: string, options: DecisionOptions = {}): Promise<void> {
    return this.decide(id, "/approve", options);
  }

  reject(id: string, options: DecisionOptions = {}): Promise<void> {
    return this.decide(id, "/reject", options);
  }

  async close(): Promise<void> {
    this.polls.close();
  }

  private async create<O>(request: Creation, isIdOurs: boolean): Promise<RunHandle<O>> {
    const { id } = request.body;
    const { value, wasRepeated, instance } = await this.send<RunHandle>({ method: "POST", ...request });
    // Only our own lost request can have taken an id that we made up.
    const created = value.created || (wasRepeated && isIdOurs);
    return createHandle({ id, created, instance }, (options) => this.result<O>(id, options));
  }

  /** A repeat would fire again, or leave out the runs that the first request started. */
  private async fire(path: string, body?: object): Promise<string[]> {
    return (await this.ask<{ ids: string[] }>({ method: "POST", path, body, once: true })).ids;
  }

  private async answer(token: string, step: string, body: unknown): Promise<void> {
    // Other text could change the path.
    if (runIdOfToken(token) === undefined) throw noSuchCallback();
    await this.ask({ method: "POST", path: `/callbacks/${token}${step}`, body, once: true });
  }

  /**
   * The server may lack the app. The run is read only if one of the app's workflows would refuse the payload, since a
   * caller who may send need not be allowed to read.
   */
  private async checkMessage(id: string, outgoing: Outgoing): Promise<void> {
    const { codec, registry } = this;
    await checkPayload(outgoing, codec);
    if (typeof outgoing.message !== "string" || !registry) return;
    const verdicts = await Promise.allSettled(
      registry.app.workflows.map((each) => checkPayload(outgoing, codec, each)),
    );
    if (verdicts.every(({ status }) => status === "fulfilled")) return;
    const run = await this.read<RunSummary>(runPath(id)).catch(() => undefined);
    // A pinned run may have other code than this client's.
    if (run && run.build === undefined)
      await checkPayload(outgoing, codec, registry.workflow(run.workflow, run.version));
  }

  private async decide(id: string, step: string, options: DecisionOptions): Promise<void> {
    checkDecision(options);
    await this.ask({ method: "POST", path: runPath(id, step), body: { ...options }, once: true });
  }

  private async readHistory(path: string): Promise<RunHistory> {
    const first = await this.read<RunHistory | HistoryPart>(path);
    if (first.perdure === "history") return first;
    const slices = [Buffer.from(first.data, "base64")];
    for (let part = first; part.cursor !== undefined; slices.push(Buffer.from(part.data, "base64"))) {
      part = await this.read<HistoryPart>(path, { cursor: part.cursor });
    }
    // A line at a time: the whole may be longer than a string can be.
    const bytes = Buffer.concat(slices);
    const entries: Entry[] = [];
    for (let at = 0, end = bytes.indexOf("\n"); end >= 0; at = end + 1, end = bytes.indexOf("\n", at)) {
      entries.push(JSON.parse(bytes.toString("utf8", at, end)));
    }
    return { perdure: "history", run: first.run as RunHistory["run"], entries };
  }

  private async readAll<T>(path: string): Promise<T[]> {
    const pages: T[][] = [];
    let cursor: string | undefined;
    do {
      const { value, next } = await this.send<T[]>({ method: "GET", path, query: { cursor } });
      pages.push(value);
      cursor = next;
    } while (cursor !== undefined);
    return pages.flat();
  }

  private read<T>(path: string, query?: Exchange["query"]): Promise<T> {
    return this.ask({ method: "GET", path, query });
  }

  private async ask<T>(exchange: Exchange): Promise<T> {
    return (await this.send<T>(exchange)).value;
  }

  private send<T>(exchange: Exchange): Promise<Answer<T>> {
    return send(this.endpoint, this.wire, exchange);
  }
}
