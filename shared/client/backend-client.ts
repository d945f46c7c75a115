import { ConflictError, ValidationError } from "../base/errors.js";
import { checkId, checkOptions, checkText } from "../base/names.js";
import { maskTokens, withoutTokens } from "../base/tokens.js";
import type { RunRecord } from "../history/run.js";
import type { Codec } from "../history/values.js";
import type { Registry } from "../sdk/registry.js";
import { type AnySignal, type AnyUpdate, messageName } from "../sdk/signal.js";
import type { AnyWorkflow } from "../sdk/workflow.js";
import type { Backend, Stats } from "../store/backend.js";
import { deleteRun } from "../store/deletion.js";
import type { Deps } from "../store/deps.js";
import { codecOf, inTransaction } from "../store/deps.js";
import { loadHistory, readThrough } from "../store/reads.js";
import { checkPayloadFor, hasAlreadyEnded, noSuchRun, sendSignal } from "../store/signals.js";
import { type StartedRun, startRun } from "../store/start.js";
import { type Amendment, amend, cancellation, retryRequest } from "../store/writes.js";
import { Approvals } from "./approvals.js";
import { createCallbacks } from "./callbacks.js";
import { EventPages, parseEventCursor } from "./event-pages.js";
import { forkRun } from "./fork.js";
import { guardClient } from "./guard.js";
import { createHandle, instanceName } from "./instance.js";
import { checkLimit, listRuns } from "./lists.js";
import { Outlines } from "./outlines.js";
import { Poller } from "./polling.js";
import { type ExecuteOptions, Results, splitOptions } from "./results.js";
import { createSchedules } from "./schedules.js";
import { followStream, readStream } from "./streams.js";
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
  Schedules,
  SignalOptions,
  StartOptions,
  StreamOptions,
  StreamPage,
  UpdateOptions,
} from "./types.js";
import { UpdateSender } from "./updates.js";
import { compact, toRun, toSummary } from "./views.js";

export function checkBackend(backend: Backend, caller: string): Backend {
  if (typeof backend?.createRun === "function") return backend;
  throw new ValidationError(`${caller} needs a backend, such as sqlite("perdure.db") from "perdure/sqlite".`);
}

/** A client that reads and writes the back end itself. */
export class BackendClient implements Client {
  readonly schedules: Schedules;
  readonly callbacks: Callbacks;
  private readonly updates: UpdateSender;
  private readonly poller: Poller;
  private readonly results: Results;
  private readonly codec: Codec;
  private readonly pendingApprovals: Approvals;
  private readonly eventPages: EventPages;

  constructor(
    private readonly deps: Deps,
    readonly registry?: Registry,
  ) {
    this.codec = codecOf(deps, registry);
    this.schedules = createSchedules(deps, registry);
    this.results = new Results(deps, this.codec);
    this.poller = new Poller(deps);
    const outlines = new Outlines(deps.backend);
    this.pendingApprovals = new Approvals(deps, this.codec, outlines);
    this.updates = new UpdateSender(deps, registry, this.codec, outlines, this.poller);
    this.callbacks = createCallbacks(deps, registry, this.codec, outlines, this.poller);
    this.eventPages = new EventPages(deps.backend, this.codec);
    guardClient(this);
  }

  async start<O>(workflow: AnyWorkflow | string, input?: unknown, options: StartOptions = {}): Promise<RunHandle<O>> {
    return this.handleOf(await startRun(this.deps, this.registry, { workflow, input, options }));
  }

  async fork<O>(originId: string, options: ForkOptions): Promise<RunHandle<O>> {
    return this.handleOf(await forkRun(this.deps, checkId(originId), options));
  }

  private handleOf<O>({ id, incarnation, created }: StartedRun): RunHandle<O> {
    return createHandle({ id, created, instance: instanceName(incarnation) }, (options) => this.result<O>(id, options));
  }

  async execute<O>(workflow: AnyWorkflow | string, input?: unknown, options: ExecuteOptions = {}): Promise<O> {
    const [startOptions, resultOptions] = splitOptions(options);
    const { deps, registry } = this;
    const uuid = options.id === undefined ? deps.uuid() : undefined;
    const start = () => startRun(deps, registry, { workflow, input, options: startOptions, uuid });
    const id = uuid ?? checkId(options.id);
    return (await this.results.wait(id, resultOptions, start)) as O;
  }

  async result<O>(id: string, options: ResultOptions = {}): Promise<O> {
    return (await this.results.wait(checkId(id), options)) as O;
  }

  get(id: string): Promise<Run> {
    return this.read(id, async (run) => {
      const approvals = await this.pendingApprovals.waitsOf(run);
      const waits = approvals && [...approvals, ...(run.head.waits?.filter(({ kind }) => kind !== "approval") ?? [])];
      return waits && toRun(this.deps, { ...run, head: { ...run.head, waits } }, this.codec);
    });
  }

  async list(options: ListOptions = {}) {
    const { runs, cursor } = await listRuns(this.deps, this.registry, options);
    return compact({ runs: runs.map((run) => withoutTokens(toSummary(run))), cursor });
  }

  async events(id: string, options: PageOptions = {}): Promise<EventPage> {
    checkOptions(options, ["limit", "cursor"], "events");
    const from = parseEventCursor(options.cursor ?? undefined);
    const limit = checkLimit(options.limit ?? 1000);
    return this.read(id, (run) => this.eventPages.read(run, from, limit));
  }

  async history(id: string): Promise<RunHistory> {
    const history = await loadHistory(this.deps.backend, checkId(id));
    if (!history) throw noSuchRun(id);
    const { run, entries } = history;
    const shown = entries.filter(({ slot }) => slot <= run.slot).map((entry) => withoutTokens(entry, maskTokens));
    return { perdure: "history", run: withoutTokens(run, maskTokens), entries: shown };
  }

  stats(): Promise<Stats> {
    return this.deps.backend.stats();
  }

  async signal(id: string, signal: AnySignal | string, value?: unknown, options: SignalOptions = {}): Promise<void> {
    checkOptions(options, ["dedupeKey", "transaction"], "signal");
    const name = messageName(signal, "signal");
    const dedupeKey = checkText(options.dedupeKey, "dedupeKey", 200);
    const payload = this.codec.encode(value, `The payload of signal "${name}"`);
    const deps = inTransaction(this.deps, options.transaction);
    await checkPayloadFor(deps, this.registry, checkId(id), { message: signal, kind: "signal", payload });
    await sendSignal(deps, id, { type: "signalled", name, payload, dedupeKey });
  }

  async update<R>(id: string, update: AnyUpdate | string, payload?: unknown, options: UpdateOptions = {}): Promise<R> {
    return (await this.updates.send(checkId(id), update, payload, options)) as R;
  }

  stream<T>(id: string, options: StreamOptions = {}): AsyncIterable<Chunk<T>> {
    return followStream((page) => this.readStream(id, page), options);
  }

  async readStream(id: string, options: ReadStreamOptions = {}): Promise<StreamPage> {
    return readStream(this.deps, this.codec, this.poller, checkId(id), options);
  }

  async cancel(id: string, options: { reason?: string; force?: boolean } = {}): Promise<void> {
    checkOptions(options, ["reason", "force"], "cancel");
    const reason = checkText(options.reason, "The reason", 32_000);
    await this.amend(id, (run) => {
      if (run.head.status === "completed" || run.head.status === "failed")
        throw hasAlreadyEnded(run, "it can't be cancelled");
      return cancellation(run, reason, options.force === true);
    });
  }

  retry(id: string): Promise<void> {
    return this.amend(id, ({ head: { status, crashed } }) => {
      if (crashed) return { events: [{ type: "retryRequested" }] };
      if (status !== "failed") throw new ConflictError(`Run "${id}" is ${status}. Only a failed run can be retried.`);
      return retryRequest(true);
    });
  }

  async delete(id: string): Promise<void> {
    const { run, deleted } = await deleteRun(this.deps, checkId(id));
    if (!run) throw noSuchRun(id);
    if (!deleted)
      throw new ConflictError(`Run "${id}" is ${run.head.status}. Only an ended run can be deleted: cancel it first.`);
  }

  approvals(): Promise<PendingApproval[]> {
    return this.pendingApprovals.all();
  }

  async listApprovals(options: PageOptions = {}): Promise<ApprovalPage> {
    checkOptions(options, ["limit", "cursor"], "listApprovals");
    return this.pendingApprovals.page(
      checkLimit(options.limit ?? 100),
      checkText(options.cursor ?? undefined, "The cursor", 16_000),
    );
  }

  async approve(id: string, options: DecisionOptions = {}): Promise<void> {
    return this.pendingApprovals.decide(checkId(id), true, options);
  }

  async reject(id: string, options: DecisionOptions = {}): Promise<void> {
    return this.pendingApprovals.decide(checkId(id), false, options);
  }

  async close(): Promise<void> {
    await this.results.close();
    this.poller.close();
    await this.deps.backend.close();
  }

  /** Its engine has stopped, so a run may have no worker: from now on a wait for one that is open rejects at once. */
  stopWaiting(): void {
    this.results.refusal = this.poller.refusal = "this client's engine has stopped";
  }

  private async read<T>(id: string, read: (run: RunRecord) => Promise<T | undefined>): Promise<T> {
    const value = await readThrough(this.deps.backend, checkId(id), read);
    if (value === undefined) throw noSuchRun(id);
    return value;
  }

  private async amend(id: string, decide: (run: RunRecord) => Amendment | undefined): Promise<void> {
    await amend(this.deps, checkId(id), (run) => {
      if (!run) throw noSuchRun(id);
      return decide(run);
    });
  }
}
