import { after, FOREVER } from "../base/duration.js";
import { StorageError } from "../base/errors.js";
import type { Problem } from "../base/problem.js";
import {
  type Began,
  type Ended,
  type Entry,
  type Event,
  FORMAT,
  type Probation,
  type RetryPlan,
  type Signalled,
  type Staged,
  type Started,
  type Tags,
} from "../history/events.js";
import type { Failure } from "../history/failure.js";
import type { RunRecord } from "../history/run.js";
import { eventBytes } from "../history/sizes.js";
import type { Encoded } from "../history/values.js";
import {
  applyCall,
  applyProgress,
  applySignal,
  applyTicket,
  forgetChild,
  letGoOfCalls,
  releaseUnusedTickets,
  stopChild,
  stopChildrenOfFailedRun,
} from "./call-events.js";
import type { InputLog } from "./input-log.js";
import type { UntakenSignals } from "./mailbox.js";
import { type Call, OpenCalls, type Place } from "./open-calls.js";
import { ReplayQueue } from "./replay-queue.js";
import { type ReusableCalls, rewind } from "./rewind.js";
import { Updates } from "./updates.js";

export type Phase =
  /** Its code has not begun. */
  | { name: "pending" }
  | { name: "active" }
  | { name: "continuing"; input: Encoded; signals: Signalled[] }
  | { name: "retrying"; plan: RetryPlan; retryAt: number; requested: boolean; error?: Failure }
  | { name: "ended"; event: Ended };

/** An attempt to stop, or a child to cancel or (if detached) to see started. */
export interface Dropped {
  call: Call;
  task: number;
  force: boolean;
}

export type RunIdentity = Omit<RunRecord, "slot" | "head">;

/** What one history amounts to. It is a pure function of the log, and runs no workflow code. */
export class RunState {
  readonly replayQueue = new ReplayQueue();
  readonly calls = new OpenCalls();
  // Most runs never have any of these, and a worker keeps many runs in memory.
  updates?: Updates;
  /** Every callback of this history and the last few before, with its call if it is of this one. */
  tokens?: Map<string, number | undefined>;
  /** The last answer that a callback's schema refused, by call. */
  refusals?: Map<number, { error: Failure; slot: number }>;
  tags?: Tags;
  /** The tags that were replaced at a slot, and may have yet to leave the index. */
  oldTags?: { tags: Tags; slot: number }[];
  /** The workflow's chunks that have yet to join the stream. */
  staged?: Staged[];
  reusableCalls?: ReusableCalls;
  patches?: Set<string>;
  dedupeKeys?: Set<string>;
  last: Place;
  /** The record that this worker last stored with an entry. Its next turn needs it, unless the log has grown since. */
  stored?: RunRecord;
  /** When a turn last ran the code. */
  turnAt = 0;
  phase: Phase = { name: "pending" };
  nextId: number;
  attempt: number;
  version?: number;
  headers?: Encoded;
  parentTask?: number;
  published?: { value: Encoded; place: Place };
  /** The entry that explains why the run has ended, is blocked, or waits for a retry. */
  verdict?: Place;
  blocked?: { problem: Problem; since: number };
  /** The fingerprint of the last app with which the run was blocked, or on probation. */
  triedWith?: string;
  /** Set while the last turn on probation has not been seen to end. */
  probation?: Probation & { at: number };
  /** Since when a request has waited for a turn that runs the code. */
  unseenSince?: number;
  /** The build that a pinned run keeps. */
  build?: string;
  wasMoved = false;
  /** The size of this history, and what it was after the last turn that ran the code. */
  bytes: number;
  bytesAtTurn = 0;
  inputs?: InputLog;
  untaken?: UntakenSignals;
  /** It was read without its values, so no code can run against it, and no attempt can be made from it. */
  isOutline = false;
  cancelled?: { reason?: string };
  /** The position of the first compensating call. */
  undoFrom?: number;
  /** From when the run's timeout counts. Time spent blocked moves it on. */
  since?: number;
  /** The code has to run although no event waits for it. */
  stale = false;
  dropped: Dropped[] = [];
  owesOutcome = false;
  /**
   * The run has failed, and tells its parent only once its own children have ended. The parent would otherwise
   * compensate before they have, and not hear of an `atMostOnce` attempt that was cut off in them.
   */
  holdsOutcome = false;
  /** The history before this one has yet to be erased. */
  owesTrim: boolean;
  began?: Began;
  /** An `atMostOnce` attempt was cut off, so only a person may retry the run. */
  inDoubt = false;
  /** The latest retry was a person's, and so is that of the children that it takes up again. */
  wasRetriedByHand = false;
  /** Set once the run has cancelled its children in order to end. */
  children?: "stopping" | "stopped";
  private timeout?: number;
  faulted = false;

  constructor(
    readonly run: RunIdentity,
    readonly started: Started,
    readonly opening: Place,
  ) {
    if (started.format > FORMAT) throw tooNew(run);
    const { carried } = started;
    this.last = opening;
    this.nextId = carried?.nextId ?? 1;
    this.attempt = carried?.attempt ?? 1;
    this.since = carried?.since;
    this.dedupeKeys = carried && new Set(carried.dedupeKeys);
    this.updates = carried?.replies && new Updates(carried.replies, opening);
    this.tokens = carried?.tokens && new Map(carried.tokens.map((token) => [token, undefined]));
    this.tags = started.tags;
    this.owesTrim = carried?.first === opening.slot;
    this.version = started.version;
    this.build = started.build;
    this.bytes = eventBytes(started);
    this.headers = started.headers;
    this.parentTask = started.parentTask;
  }

  /** `entries` begin at the run's `head.base`. */
  static from(run: RunIdentity, entries: readonly Entry[]): RunState {
    return RunState.extend(run, undefined, entries);
  }

  /** Gives `state` with the entries that follow it, or another state if one of them opens a fresh history. */
  static extend(run: RunIdentity, earlier: RunState | undefined, entries: readonly Entry[]): RunState {
    let state = earlier;
    for (const entry of entries) {
      const index = entry.events.findIndex(isStart);
      if (index < 0) {
        state?.applyEntry(entry);
        continue;
      }
      state = new RunState(run, entry.events[index] as Started, { slot: entry.slot, at: entry.at });
      state.applyEntry({ slot: entry.slot, at: entry.at, events: entry.events.slice(index + 1) });
    }
    if (!state) throw new StorageError(`The history of run "${run.id}" is damaged: it has no start.`);
    return state;
  }

  /** The slot of `started`. */
  get base(): number {
    return this.opening.slot;
  }

  get format(): number {
    return this.started.format;
  }

  /** A parent that starts afresh would also repeat what the run's earlier histories did. */
  get wasEverInDoubt(): boolean {
    return this.inDoubt || this.started.carried?.inDoubt === true;
  }

  /** A retry by policy has to know first how these attempts end. */
  get awaitsAtMostOnce(): boolean {
    for (const { dispatched } of this.calls.outstanding.values()) if (dispatched?.atMostOnce) return true;
    return false;
  }

  get untidy(): boolean {
    const owesRecords = this.oldTags || this.staged || this.calls.tickets?.isOwing;
    return this.dropped.length > 0 || this.owesOutcome || this.owesTrim || !!owesRecords;
  }

  get deadline(): number | undefined {
    if (this.since === undefined || this.timeout === undefined || this.faulted) return undefined;
    const deadline = after(this.since, this.timeout);
    return deadline < FOREVER ? deadline : undefined;
  }

  /** Whether it is an update that was refused before the code could take it. */
  isUnseen({ update }: Signalled): boolean {
    return update !== undefined && this.updates?.get(update)?.reply?.unseen === true;
  }

  applyEntry({ slot, at, ran, events }: Entry): void {
    const place = { slot, at };
    if (ran !== undefined) this.beginTurn(ran, at, true);
    for (const event of events) this.apply(event, place);
    this.replayQueue.endTurn();
    if (ran !== undefined) this.bytesAtTurn = this.bytes;
    if (this.replayQueue.inbox.length > 0 || this.stale) this.unseenSince ??= at;
    this.last = place;
  }

  beginTurn(ran: number, at: number, replayed: boolean): void {
    this.stale = false;
    this.turnAt = at;
    this.unseenSince = undefined;
    this.calls.tickets?.begin(undefined);
    this.replayQueue.beginTurn(ran, at, replayed);
  }

  apply(event: Event, place: Place): void {
    this.bytes += eventBytes(event);
    switch (event.type) {
      case "called":
        applyCall(this, event, place);
        break;
      case "dispatched":
      case "retrying":
      case "taken":
      case "completed":
      case "failed":
      case "fired":
      case "decided":
      case "answered":
      case "answerRefused":
      case "begun":
      case "abandoned":
        applyProgress(this, event, place);
        break;
      case "stopped":
        applyProgress(this, event, place);
        this.owesOutcome ||= this.holdsOutcome && this.calls.stopping.size === 0;
        break;
      case "signalled":
        applySignal(this, event, place);
        break;
      case "replied":
        if (event.unseen) this.untaken?.take(event);
        this.updates?.reply(event, place);
        break;
      case "queued":
      case "admitted":
        applyTicket(this, event, place);
        break;
      case "tagsSet":
        if (this.tags) this.oldTags = [...(this.oldTags ?? []), { tags: this.tags, slot: place.slot }];
        this.tags = Object.keys(event.tags).length > 0 ? event.tags : undefined;
        break;
      case "emitted":
        this.nextId = Math.max(this.nextId, event.id + 1);
        this.staged = [...(this.staged ?? []), { id: event.id, key: event.key }];
        break;
      case "cancelRequested":
        if (!this.cancelled) this.replayQueue.add(event, place.slot);
        this.cancelled ??= { reason: event.reason };
        break;
      case "began":
        this.phase = { name: "active" };
        this.began = event;
        this.build = event.build;
        this.version = event.version;
        this.timeout = event.timeout;
        this.since ??= place.at;
        this.replayQueue.add(event, place.slot);
        break;
      case "faulted":
        this.faulted = true;
        this.replayQueue.add(event, place.slot);
        break;
      case "stateSet":
        this.published = { value: event.value, place };
        break;
      case "headersSet":
        this.headers = event.headers;
        break;
      case "patched":
        this.patches ??= new Set();
        this.patches.add(event.id);
        break;
      case "stoppingChildren":
        this.children = "stopping";
        for (const child of this.calls.ofKind.child as Set<Call<"child">>) stopChild(this, child);
        break;
      case "childrenStopped":
        this.children = "stopped";
        this.replayQueue.add(event, place.slot);
        break;
      case "compensating":
        this.undoFrom = this.replayQueue.callCount;
        break;
      case "blocked":
        this.blocked = { problem: event.problem, since: this.blocked?.since ?? place.at };
        this.verdict = place;
        this.triedWith = event.fingerprint;
        releaseUnusedTickets(this);
        break;
      case "probationBegan":
        this.probation = { ...event, at: place.at };
        this.triedWith = event.fingerprint;
        break;
      case "probationEnded":
        this.probation = undefined;
        break;
      case "codeSet":
        this.build = event.build;
        this.wasMoved = true;
        this.version = event.version ?? this.version;
        this.stale = this.phase.name === "active";
        break;
      case "timeSet":
        this.replayQueue.setTime(event.at, event.live === true);
        break;
      case "reseeded":
        this.replayQueue.add(event, place.slot);
        break;
      case "unblocked":
        if (this.since !== undefined && this.blocked) this.since += place.at - this.blocked.since;
        this.blocked = this.verdict = undefined;
        this.stale = true;
        break;
      case "continued":
        this.build = undefined;
        this.leave({ name: "continuing", input: event.input, signals: event.signals }, undefined);
        break;
      case "retryScheduled":
        this.wasRetriedByHand = false;
        this.leave(
          { name: "retrying", plan: event.plan, retryAt: event.retryAt, requested: false, error: event.error },
          place,
        );
        break;
      case "ended":
        this.applyEnd(event, place);
        break;
      case "retryRequested":
        this.applyRetryRequest(place, !event.byPolicy);
        break;
      case "reopened":
        if (this.phase.name === "retrying")
          rewind(this, this.phase.plan.afresh ? undefined : this.phase.plan.call, place);
        this.phase = { name: "active" };
        this.attempt++;
        this.calls.tickets?.begin(undefined);
        this.timeout = event.timeout;
        this.since ??= place.at;
        this.verdict = undefined;
        this.faulted = false;
        this.stale = true;
        break;
      case "reattached":
        this.parentTask = event.parentTask;
        this.owesOutcome = this.phase.name === "ended";
        break;
      case "tidied":
        this.dropped = [];
        if (this.owesOutcome) this.holdsOutcome = false;
        this.owesOutcome = this.owesTrim = false;
        this.oldTags = this.staged = undefined;
        this.calls.tickets?.tidied();
        break;
      case "started":
      case "compensationFailed":
      case "deleted":
        break;
      default:
        event satisfies never;
        throw tooNew(this.run);
    }
  }

  private leave(phase: Phase, verdict: Place | undefined, children: "let go" | "force" | "await" = "let go"): void {
    this.phase = phase;
    this.verdict = verdict;
    this.blocked = undefined;
    if (children === "await") stopChildrenOfFailedRun(this);
    else letGoOfCalls(this, children === "force");
  }

  private applyEnd(event: Ended, place: Place): void {
    const forced = event.status === "cancelled" && event.forced === true;
    const awaitsChildren = event.status === "failed" && this.format > 1 && this.parentTask !== undefined;
    this.leave({ name: "ended", event }, place, awaitsChildren ? "await" : forced ? "force" : "let go");
    this.holdsOutcome = awaitsChildren && this.calls.stopping.size > 0;
    this.calls.tickets?.release(undefined);
    this.updates?.close(this.run.id, place);
    // No worker saw a forced end happen, so the listeners are still to be told.
    this.owesOutcome =
      !this.holdsOutcome && (forced || this.parentTask !== undefined || this.started.replyTo !== undefined);
  }

  private applyRetryRequest(place: Place, byHand: boolean): void {
    if (this.blocked) this.triedWith = undefined;
    if (this.phase.name !== "ended") return;
    const { event } = this.phase;
    const plan: RetryPlan = event.status === "failed" ? event.plan : { afresh: true, signals: [] };
    const error = event.status === "completed" ? undefined : event.error;
    this.phase = { name: "retrying", plan, retryAt: place.at, requested: true, error };
    this.wasRetriedByHand = byHand;
    if (byHand) this.inDoubt = false;
    this.verdict = this.cancelled = this.since = undefined;
    this.owesOutcome = this.holdsOutcome = false;
    for (const child of this.calls.stopping) forgetChild(this, child);
  }
}

const isStart = ({ type }: Event) => type === "started";

function tooNew({ id }: RunIdentity): StorageError {
  return new StorageError(`Run "${id}" was written by a newer Perdure. Upgrade this worker; the run is untouched.`);
}
