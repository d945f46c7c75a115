import { FOREVER } from "../base/duration.js";
import { Heap } from "../base/heap.js";
import type { CallEvent, Called, CallKind, CallRequest, Dispatched, HeldResult, Tags } from "../history/events.js";
import type { Encoded } from "../history/values.js";
import { typeOf } from "./calls/index.js";
import type { Tickets } from "./tickets.js";

/** Where and when an entry stands. Its events share one, so a turn can still move to a later slot. */
export interface Place {
  slot: number;
  at: number;
}

export interface Call<Kind extends CallKind = CallKind> {
  readonly id: number;
  called: Called & { kind: Kind };
  readonly place: Place;
  readonly headers?: Encoded;
  /** The run's tags when the call was made, which a child inherits. */
  readonly tags?: Tags;
  /** Its position, counted from 1. */
  step?: number;
  /** No code awaits it, so it isn't retried. */
  loose: boolean;
  /** A retry has opened it again, and it has yet to be dispatched. It had been `refused` if its input didn't fit. */
  reopened?: "admitted" | "refused";
  failures: number;
  crashes: number;
  /** Attempts handed back by a worker whose code they didn't fit. */
  unfitAttempts: number;
  /** The outstanding attempt or child. */
  dispatched?: Dispatched;
  /** When its sleep, timeout, retry delay or queue timeout is over. */
  wakeAt?: number;
  held?: HeldResult;
  /** How many attempts have ended without a result, for whatever reason, and across retries of the run. */
  tries: number;
  /** What an earlier attempt last gave to `ctx.progress`. */
  progress?: Encoded;
  /** Set once it has taken a signal or an update. */
  taken?: CallEvent & { type: "taken" };
}

/** A call that workers make attempts at. */
export type Attempted = Call<"activity" | "step">;

export const isAttempted = (call: Call): call is Attempted =>
  call.called.kind === "activity" || call.called.kind === "step";

export const isKind = <Kind extends CallKind>(call: Call, kind: Kind): call is Call<Kind> => call.called.kind === kind;

export const isRerun = (request: CallRequest): boolean => request.kind === "activity" && request.rerun === true;

interface Timer {
  at: number;
  call: Call;
}

const isEarlier = (a: Timer, b: Timer) => a.at < b.at || (a.at === b.at && a.call.id < b.call.id);

/** Stands for the calls of each kind that a run has not made yet. Nothing is ever added to it. */
const NONE = new Set<Call>();

/** The calls that have no outcome yet, indexed so that a turn's cost doesn't depend on how many there are. */
export class OpenCalls {
  private readonly byId = new Map<number, Call>();
  /** By task. */
  readonly outstanding = new Map<number, Call>();
  /** The calls to dispatch now. */
  readonly ready = new Set<Call>();
  /** Not from the log: ready calls of one pool that this worker's turns have found fit, and had no room for. */
  putOff?: Set<Call>;
  /** Children that have been told to stop, and have yet to end. One that was abandoned is no longer in `ofKind`. */
  readonly stopping = new Set<Call>();
  readonly ofKind: Record<CallKind, Set<Call>> = {
    activity: NONE,
    step: NONE,
    send: NONE,
    callback: NONE,
    update: NONE,
    child: NONE,
    sleep: NONE,
    signal: NONE,
    approval: NONE,
  };
  /** The pending approvals, by key. */
  approvals?: Map<string, Set<Call>>;
  /** Callbacks' answers that their schemas have yet to see. */
  answers?: Map<Call, Encoded>;
  /** A ticket is for one attempt, so it goes whenever its call is planned anew or closed. */
  tickets?: Tickets;
  /** The shortest `heartbeatTimeout` that an attempt has had. */
  heartbeat?: number;
  private readonly timers = new Heap(isEarlier);

  get size(): number {
    return this.byId.size;
  }

  get(id: number): Call | undefined {
    return this.byId.get(id);
  }

  /** Whether it is a child that was called off, and is open only until it has ended. */
  isAbandoned(call: Call): boolean {
    return this.stopping.has(call) && !this.ofKind.child.has(call);
  }

  /** Opens the call as if it had been made at `at`. */
  open(call: Call, at: number): void {
    const { called } = call;
    call.failures = call.crashes = call.unfitAttempts = 0;
    call.taken = undefined;
    this.byId.set(call.id, call);
    if (this.ofKind[called.kind] === NONE) this.ofKind[called.kind] = new Set();
    this.ofKind[called.kind].add(call);
    if (called.kind === "approval") {
      this.approvals ??= new Map();
      this.approvals.set(called.name, (this.approvals.get(called.name) ?? new Set<Call>()).add(call));
    }
    const type = typeOf(called);
    if (type.isDispatched) this.ready.add(call);
    else this.setTimer(call, type.wakeAt?.(called, at));
  }

  dispatch(call: Call, dispatched: Dispatched): void {
    this.recall(call);
    call.dispatched = dispatched;
    // News only to a fresh history, which takes over an attempt without those before it.
    call.failures = dispatched.attempt - 1;
    this.outstanding.set(dispatched.task, call);
    this.tickets?.begin(call.id);
    this.setTimer(call, dispatched.startBy);
    if (dispatched.heartbeat) this.heartbeat = Math.min(this.heartbeat ?? Infinity, dispatched.heartbeat);
  }

  /** The call waits for a place under a limit. */
  hold(call: Call, startBy: number | undefined): void {
    this.recall(call);
    this.setTimer(call, startBy);
  }

  /** Leaves the call open, with nothing under way or planned. */
  recall(call: Call): void {
    if (call.dispatched) this.outstanding.delete(call.dispatched.task);
    call.dispatched = call.wakeAt = call.reopened = call.held = undefined;
    this.ready.delete(call);
    this.putOff?.delete(call);
  }

  /** Leaves a ready call to a later turn, which needn't look at it until those before it have gone. */
  leaveForLater(call: Call): void {
    this.ready.delete(call);
    this.putOff = (this.putOff ?? new Set<Call>()).add(call);
  }

  /** Plans the next attempt: at `at`, or else now. */
  plan(call: Call, at?: number): void {
    this.recall(call);
    this.tickets?.release(call.id);
    if (at === undefined) this.ready.add(call);
    else this.setTimer(call, at);
  }

  close(call: Call): void {
    this.recall(call);
    this.stopping.delete(call);
    this.answers?.delete(call);
    this.tickets?.release(call.id);
    const namesakes = this.approvals?.get(call.called.name);
    if (namesakes?.delete(call) && namesakes.size === 0) this.approvals?.delete(call.called.name);
    this.byId.delete(call.id);
    this.ofKind[call.called.kind].delete(call);
  }

  /** The call whose timer comes first. */
  nextTimer(): (Call & { wakeAt: number }) | undefined {
    for (let timer = this.timers.peek(); timer; timer = this.timers.peek()) {
      if (timer.call.wakeAt === timer.at) return timer.call as Call & { wakeAt: number };
      this.timers.pop();
    }
    return undefined;
  }

  private setTimer(call: Call, at: number | undefined): void {
    if (at === undefined || at >= FOREVER) return;
    call.wakeAt = at;
    this.timers.push({ at, call });
  }
}
