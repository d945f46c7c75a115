import { randomUUID } from "node:crypto";
import { FOREVER, formatDuration } from "../base/duration.js";
import { TimeoutError } from "../base/errors.js";
import { andThen, type Eventually } from "../base/eventually.js";
import { CLEAN_UP_BYTES, MAX_HISTORY_BYTES } from "../base/limits.js";
import type { WriteLog } from "../base/log.js";
import type { Problem } from "../base/problem.js";
import { ChunkBatch } from "../history/chunks.js";
import type { Entry, Event, Signalled } from "../history/events.js";
import { toFailure, withoutEngineStack } from "../history/failure.js";
import type { Encoded } from "../history/values.js";
import { writtenPatches } from "../sdk/patches.js";
import type { Registry } from "../sdk/registry.js";
import { invalid } from "../sdk/schema.js";
import type { AnyWorkflow } from "../sdk/workflow.js";
import { checkAnswers, checkUpdates } from "./answers.js";
import { recordCommand, recordHeaders, type TurnDraft } from "./commands.js";
import { nextVersion, workflowOf } from "./compatibility.js";
import { type ClaimAttempt, dispatchCalls } from "./dispatch.js";
import { cancelledError, type Ending, encodeOutput, endAsCancelled, failureEvent, historyTooLarge } from "./ending.js";
import { Execution, type ExecutionHooks } from "./execution.js";
import { phaseWakeAt } from "./head.js";
import type { InputChange } from "./input-changes.js";
import { type Call, isAttempted, type Place } from "./open-calls.js";
import { Blocked, isSameProblem, unfitInput } from "./problems.js";
import { notBegunInTime, runMayBegin } from "./queueing.js";
import { freshHistory } from "./restart.js";
import { type Results, recordResults, releaseHeldResults } from "./results.js";
import type { Phase } from "./state.js";
import { RunState } from "./state.js";

/** All that a turn knows of the world. */
export interface TurnHost {
  registry: Registry;
  now: number;
  random(): number;
  hooks?: ExecutionHooks;
  /** A replay has given recorded calls other inputs. It may throw, to have the turn start over. */
  onChangedInputs?(changes: readonly InputChange[]): void;
  /** A claim, if this worker will run the attempt itself. Otherwise it goes to a queue. */
  claim?: ClaimAttempt;
  /** How often this turn has lost its slot so far. */
  losses?: number;
}

/** After this many a run ends all the same, or a steady stream of signals could keep it from ever doing so. */
const MAX_LOSSES_AT_END = 3;

const isOverLimit = ({ format, bytes, faulted }: RunState) => format > 1 && bytes > MAX_HISTORY_BYTES && !faulted;

const timeoutOf = ({ "~settings": { timeout } }: AnyWorkflow) => (timeout < FOREVER ? timeout : undefined);

/**
 * Decides what a run does next: results, the time and the code go in, and one entry comes out. It does no I/O.
 * It changes `state` and `execution` as it goes, so both must be thrown away unless the entry is stored.
 */
export class Turn implements TurnDraft {
  readonly place: Place;
  readonly events: Event[] = [];
  /** The calls that the entry dispatches. */
  readonly dispatched: Call[] = [];
  /** The tasks whose result it records. */
  readonly done: number[] = [];
  /** What the code wrote to `ctx.log`. It is let out only once the entry is stored, so a turn that loses is silent. */
  readonly logged: Parameters<WriteLog>[] = [];
  /** What the code wrote to its stream, by the key under which each batch is to be staged before the entry is stored. */
  batches?: { key: string; batch: ChunkBatch }[];
  /** The inbox may not be in the log's order, so `state` isn't fit for another turn. */
  isOutOfOrder = false;
  private ran?: number;
  private rounds = 0;
  /** Calls with this id or higher were made in this turn. */
  private readonly firstNewId: number;

  constructor(
    public state: RunState,
    public execution: Execution | undefined,
    private readonly host: TurnHost,
  ) {
    this.place = { slot: state.last.slot + 1, at: Math.max(host.now, state.last.at) };
    this.firstNewId = state.nextId;
  }

  get registry(): Registry {
    return this.host.registry;
  }

  /** Undefined if there is nothing to store. */
  get entry(): Entry | undefined {
    const { place, ran, events } = this;
    return ran === undefined && events.length === 0 ? undefined : { slot: place.slot, at: place.at, ran, events };
  }

  record(event: Event): void {
    // An attempt that is still under way may yet be cut off, and the parent would not hear of that.
    if (event.type === "ended" && (this.state.wasEverInDoubt || this.state.awaitsAtMostOnce)) event.inDoubt = true;
    if (event.type === "ended" && this.state.untaken?.count) event.untakenSignals = this.state.untaken.count;
    this.events.push(event);
    this.state.apply(event, this.place);
  }

  emit(value: Encoded): void {
    if (this.batches?.at(-1)?.batch.add({ value })) return;
    const [key, batch] = [`staged-${randomUUID()}`, new ChunkBatch()];
    batch.add({ value });
    this.batches = [...(this.batches ?? []), { key, batch }];
    this.record({ type: "emitted", id: this.state.nextId, key });
  }

  /** Takes the turn. Throws `Blocked` if the code doesn't fit the run. */
  take(results: Results): Eventually<void> {
    if (this.state.blocked) this.record({ type: "unblocked" });
    const gate = andThen(this.recordResults(results, true), () => !this.isAboutToBegin || runMayBegin(this));
    const acting = andThen(gate, (mayBegin) => this.act(mayBegin));
    return andThen(acting, () => this.finish());
  }

  private act(mayBegin: boolean): Eventually<void> {
    const { phase, cancelled, started } = this.state;
    // A fork's calls wait with it. Those that a failed run left under way are seen through.
    if (!mayBegin) return phase.name === "retrying" ? this.dispatch() : undefined;
    if (this.isFreshFork) this.adoptFork();
    if (phase.name === "active") return this.advance();
    if (phase.name === "ended") return this.dispatch();
    if (cancelled) return this.record(endAsCancelled(cancelledError(cancelled.reason)));
    if (phase.name === "continuing") return this.continueAsNew(phase);
    if (phase.name === "retrying") return this.retry(phase);
    if ((started.startAt ?? 0) <= this.place.at) return this.begin();
  }

  /** Takes a turn that runs no code: it keeps the results, and says why the run can't go on. */
  async block(results: Results, problem: Problem): Promise<void> {
    await this.recordResults(results, false);
    const { phase, blocked, triedWith } = this.state;
    const { fingerprint } = this.registry;
    const isNews = !isSameProblem(blocked?.problem, problem) || triedWith === undefined;
    if (isNews && phase.name !== "ended") this.record({ type: "blocked", problem, fingerprint });
    this.finish();
  }

  /**
   * Moves the entry behind those that took its slot, if they are all signals, or places for tickets that still wait.
   * These don't change what the turn decided, and the next turn acts on them. Otherwise a stream of them could keep a
   * run from ever moving.
   */
  moveBehind(winners: readonly Entry[]): boolean {
    const { state, place } = this;
    const canWait = (event: Event) =>
      event.type === "admitted" ? state.calls.tickets?.isWaiting(event.ticket) : event.type === "signalled";
    if (winners.length === 0 || !winners.every(({ ran, events }) => ran === undefined && events.every(canWait)))
      return false;
    if ((this.host.losses ?? 0) < MAX_LOSSES_AT_END && this.endsWithout(winners)) return false;
    const opensHistory = state.base === place.slot;
    for (const winner of winners) {
      if (!opensHistory) state.applyEntry(winner);
      else for (const event of winner.events) this.record(event);
    }
    const { carried } = state.started;
    if (opensHistory && carried?.first === place.slot) carried.first += winners.length;
    const end = this.events.at(-1);
    if (end?.type === "ended" && state.untaken?.count) end.untakenSignals = state.untaken.count;
    place.slot += winners.length;
    state.last = place;
    const hasSignals = winners.some(({ events }) => events[0]?.type === "signalled");
    this.isOutOfOrder ||= hasSignals && this.ran === undefined && !opensHistory;
    return true;
  }

  /** Whether the entry ends the run, whose code would have taken one of these signals had it seen them in time. */
  private endsWithout(winners: readonly Entry[]): boolean {
    const { state, events } = this;
    const end = events.at(-1);
    if (end?.type !== "ended" || end.status !== "completed") return false;
    const awaited = new Set(
      [...state.calls.ofKind.signal, ...state.calls.ofKind.update].map(({ called }) => called.name),
    );
    for (const event of events) if (event.type === "fired" || event.type === "abandoned") awaited.add(event.name);
    return winners.some((winner) =>
      winner.events.some((event) => event.type === "signalled" && awaited.has(event.name)),
    );
  }

  private get isFreshFork(): boolean {
    return this.state.started.origin !== undefined && this.state.turnAt === 0 && this.state.phase.name === "active";
  }

  /** Whether the turn would begin the run, or begin it again, so that a limit has a say. */
  private get isAboutToBegin(): boolean {
    const { state, place } = this;
    if (state.cancelled) return false;
    if (state.phase.name === "pending") return (state.started.startAt ?? 0) <= place.at;
    return state.phase.name === "retrying" ? state.phase.requested : this.isFreshFork;
  }

  private finish(): void {
    this.state.replayQueue.endTurn();
    if (this.entry) this.state.last = this.place;
    if (this.state.phase.name !== "active") this.execution = undefined;
  }

  private recordResults(results: Results, mayGoOn: boolean): Eventually<void> {
    const onResult = mayGoOn ? (endedAt: number) => this.endSleeps(endedAt) : undefined;
    return recordResults(this, results, { random: this.host.random, onResult });
  }

  /** A fork goes on under today's code, whichever version and build the other run had. */
  private adoptFork(): void {
    const workflow = this.registry.workflow(this.state.run.workflow);
    if (workflow) this.record({ type: "codeSet", version: workflow.version, build: this.buildFor(workflow) });
  }

  private buildFor(workflow: AnyWorkflow): string | undefined {
    const { run, started } = this.state;
    return workflow["~settings"].pinned || (run.parent && started.build !== undefined)
      ? this.registry.build
      : undefined;
  }

  /** A sleep that was over before an attempt was must win a race with it, however late this turn is. */
  private endSleeps(by: number): void {
    for (let timer = this.dueTimer(by); timer?.called.kind === "sleep"; timer = this.dueTimer(by)) this.fire(timer);
  }

  /** An activity's timer fires only if it has waited too long for a place under its limit. */
  private fire({ id: call, called: { kind, name }, failures }: Call): void {
    const error = kind === "activity" && notBegunInTime(name, this.registry.activity(name));
    this.record(error ? { type: "failed", call, name, attempt: failures, error } : { type: "fired", call, name });
  }

  /** Timers set in this turn wait for the next, so that a loop of `sleep(0)` still gets stored. */
  private dueTimer(by = this.place.at): Call | undefined {
    const call = this.state.calls.nextTimer();
    return call && call.wakeAt <= Math.min(by, this.place.at) && call.id < this.firstNewId ? call : undefined;
  }

  private async begin(): Promise<void> {
    const { state } = this;
    const execution = this.createExecution();
    const { name, version } = execution.workflow;
    const parsed = await execution.prepare();
    if (!parsed.ok) {
      if (state.version !== undefined) throw new Blocked(unfitInput(`workflow "${name}"`, parsed.issues));
      const error = toFailure(withoutEngineStack(invalid(`The input of workflow "${name}"`, parsed.issues)));
      return this.record({ type: "ended", status: "failed", error, plan: { afresh: true, signals: [] } });
    }
    this.execution = execution;
    const fingerprint = state.format > 1 ? this.registry.fingerprint : undefined;
    this.record({
      type: "began",
      version,
      timeout: timeoutOf(execution.workflow),
      fingerprint,
      build: this.buildFor(execution.workflow),
      parsed: execution.parsedInput,
      patches: state.format > 1 ? writtenPatches(execution.workflow) : undefined,
    });
    await this.advance();
  }

  private createExecution(): Execution {
    const { state, host } = this;
    return new Execution(workflowOf(state, host.registry), state, host.registry, host.hooks);
  }

  private async advance(): Promise<void> {
    const { state } = this;
    if (state.format > 1 && state.bytes > MAX_HISTORY_BYTES + CLEAN_UP_BYTES && state.faulted) {
      return this.record({ type: "ended", status: "failed", error: historyTooLarge(), plan: {} });
    }
    this.execution?.budget.reset();
    this.noteStoppedChildren();
    if (state.calls.ready.size > 0 && !state.cancelled) await releaseHeldResults(this);
    if (state.updates) await checkUpdates(this);
    if (state.stale || state.replayQueue.inbox.length > 0) await this.runCode();
    if (state.calls.answers?.size && this.execution && !this.execution.ending) {
      await checkAnswers(this, this.execution);
      await this.runCode();
    }
    while (!this.execution?.ending) {
      const deadline = state.undoFrom === undefined ? (state.deadline ?? Infinity) : Infinity;
      const timer = this.dueTimer(deadline);
      // Only a check-up can tell whether a worker has begun the attempt, and the next turn makes one.
      if (timer?.dispatched) break;
      if (timer && isAttempted(timer) && !state.calls.tickets?.held.has(timer.id)) {
        state.calls.plan(timer);
        continue;
      }
      if (timer) this.fire(timer);
      else if (deadline <= this.place.at) this.timeOut(deadline - (state.since ?? 0));
      else if (isOverLimit(state)) this.record({ type: "faulted", error: historyTooLarge() });
      else break;
      await this.runCode();
    }
    const closing = this.execution?.ending && (await this.close(this.execution, this.execution.ending));
    const dispatching = this.dispatch();
    if (dispatching) await dispatching;
    if (closing) this.record(closing);
  }

  private timeOut(timeout: number): void {
    const error = new TimeoutError(`The run did not end within its timeout of ${formatDuration(timeout)}`);
    this.record({ type: "faulted", error: toFailure(withoutEngineStack(error)) });
  }

  /** Gives the code all that waits for it, and records what it asks for. */
  private async runCode(): Promise<void> {
    const { state } = this;
    const isReplay = !this.execution;
    if (!this.execution) {
      this.execution = this.createExecution();
      const parsed = await this.execution.prepare();
      if (!parsed.ok) throw new Blocked(unfitInput(`workflow "${state.run.workflow}"`, parsed.issues));
    }
    if (this.ran === undefined) {
      this.ran = state.last.slot;
      state.beginTurn(this.place.slot, this.place.at, false);
    }
    const { execution } = this;
    do {
      await execution.catchUp();
      for (const command of execution.commands.splice(0)) {
        const recording = recordCommand(this, execution, command);
        if (recording) await recording;
      }
      this.noteStoppedChildren();
      // Each round is a call that was refused or taken over. A long series of them mustn't hold up other runs.
      if (++this.rounds % 1000 === 0) await new Promise((resolve) => setImmediate(resolve));
      if (isOverLimit(state) && state.replayQueue.hasEvents) this.record({ type: "faulted", error: historyTooLarge() });
    } while (state.replayQueue.hasEvents);
    if (isReplay && execution.inputChanges.all.length > 0) this.host.onChangedInputs?.(execution.inputChanges.all);
  }

  private noteStoppedChildren(): void {
    const { children, calls } = this.state;
    if (children === "stopping" && calls.stopping.size === 0) this.record({ type: "childrenStopped" });
  }

  /** The event that closes this history; none yet if a refused result has set off compensations. */
  private async close(execution: Execution, ending: Ending): Promise<Event | undefined> {
    const settings = execution.workflow["~settings"];
    switch (ending.type) {
      case "returned":
        try {
          return {
            type: "ended",
            status: "completed",
            output: await encodeOutput(this, execution.workflow, ending.value),
          };
        } catch (error) {
          if (error instanceof Blocked) throw error;
          this.record({ type: "faulted", error: toFailure(error) });
          await this.runCode();
          return execution.ending && this.close(execution, execution.ending);
        }
      case "continued":
        recordHeaders(this, execution.encodedHeaders);
        return { type: "continued", input: ending.input, signals: execution.untaken() };
      case "cancelled":
        return endAsCancelled(ending.error);
      case "failed": {
        const { compensated } = execution;
        const context = {
          policy: settings.retry,
          retryIf: settings.retryIf,
          compensated,
          untaken: execution.untaken(),
          codec: this.registry.codec,
          now: this.place.at,
          random: this.host.random,
        };
        return failureEvent(this.state, ending, context);
      }
    }
  }

  private async retry({ plan, error }: Phase & { name: "retrying" }): Promise<void> {
    if (this.state.inDoubt && error) this.record({ type: "ended", status: "failed", error, plan });
    else if ((phaseWakeAt(this.state) ?? Infinity) > this.place.at) await this.dispatch();
    else if (plan.afresh) this.restart(freshHistory(this.state, this.place, plan.signals));
    else this.record({ type: "reopened", timeout: timeoutOf(workflowOf(this.state, this.registry)) });
  }

  private async continueAsNew({ input, signals }: { input: Encoded; signals: Signalled[] }): Promise<void> {
    const version = await nextVersion(this.state, input, this.registry);
    this.restart(freshHistory(this.state, this.place, signals, { input, version }));
  }

  private restart([started, ...rest]: ReturnType<typeof freshHistory>): void {
    this.events.push(started);
    this.state = new RunState(this.state.run, started, this.place);
    for (const event of rest) this.record(event);
  }

  private dispatch(): Eventually<void> {
    return dispatchCalls(this, this.firstNewId, this.host.claim);
  }
}
