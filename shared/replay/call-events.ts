import type { CallEvent, Called, Event, Signalled } from "../history/events.js";
import { typeOf } from "./calls/index.js";
import { InputLog } from "./input-log.js";
import { UntakenSignals } from "./mailbox.js";
import { type Call, isKind, type Place } from "./open-calls.js";
import type { CallOutcome } from "./replay-queue.js";
import type { RunState } from "./state.js";
import { Tickets } from "./tickets.js";
import { Updates } from "./updates.js";

export function applySignal(state: RunState, event: Signalled, place: Place): void {
  if (event.update !== undefined) {
    state.updates ??= new Updates();
    if (!state.updates.add(event.update, event.name)) return;
  } else if (event.dedupeKey !== undefined) {
    state.dedupeKeys ??= new Set();
    if (state.dedupeKeys.has(event.dedupeKey)) return;
    state.dedupeKeys.add(event.dedupeKey);
  }
  state.untaken ??= new UntakenSignals();
  state.untaken.add(event);
  state.replayQueue.add(event, place.slot);
}

export function applyTicket(state: RunState, event: Event & { type: "queued" | "admitted" }, place: Place): void {
  const { calls } = state;
  const { ticket } = event;
  const isCarried = place.slot === state.base;
  calls.tickets ??= new Tickets();
  if (event.type === "admitted") {
    calls.tickets.admit(ticket, event.startAt, place.at);
    if (isCarried && ticket.call === undefined && !event.unused) calls.tickets.begin(undefined);
    return;
  }
  state.nextId = Math.max(state.nextId, ticket.id + 1);
  calls.tickets.queue(ticket, event.startBy, isCarried);
  const call = ticket.call === undefined ? undefined : calls.get(ticket.call);
  if (call) calls.hold(call, event.startBy);
}

/** A blocked run can use no place, and would keep other runs from it. It queues again once it goes on. */
export function releaseUnusedTickets(state: RunState): void {
  const { calls } = state;
  for (const { ticket } of [...(calls.tickets?.waiting ?? []), ...(calls.tickets?.admitted ?? [])]) {
    const call = ticket.call === undefined ? undefined : calls.get(ticket.call);
    if (call) calls.plan(call);
    else calls.tickets?.release(undefined);
  }
}

export function applyCall(state: RunState, stored: Called, place: Place): void {
  const { call: id } = stored;
  const renewed = state.calls.get(id);
  if (renewed?.reopened) {
    if (payloadOf(renewed.called) !== payloadOf(stored)) renewed.progress = undefined;
    renewed.called = stored;
    return;
  }
  let called = stored;
  if (InputLog.concerns(stored)) {
    state.inputs ??= new InputLog();
    called = state.inputs.expand(stored, place);
  }
  const reusable = state.reusableCalls?.take(id);
  const headers = called.loose ? called.headers : state.headers;
  const call = (reusable && state.calls.get(id)) ?? {
    id,
    called,
    place,
    headers,
    tags: state.tags,
    tries: 0,
    step: undefined,
    loose: false,
    reopened: undefined,
    failures: 0,
    crashes: 0,
    unfitAttempts: 0,
    dispatched: undefined,
    wakeAt: undefined,
    held: undefined,
  };
  call.loose = called.loose === true;
  state.nextId = Math.max(state.nextId, id + 1);
  if (!call.loose) state.replayQueue.addCall(call);
  if (called.kind === "callback" && called.token) {
    state.tokens = (state.tokens ?? new Map()).set(called.token, id);
    state.replayQueue.add({ type: "issued", call: id, token: called.token }, place.slot);
  }
  if (reusable?.outcome) state.replayQueue.add(reusable.outcome, place.slot);
  else if (!call.dispatched) state.calls.open(call, place.at);
}

export function applyProgress(state: RunState, event: Exclude<CallEvent, Called> | CallOutcome, place: Place): void {
  const call = state.calls.get(event.call);
  if (!call) return;
  if ("progress" in event) call.progress = event.progress ?? call.progress;
  if (event.type === "dispatched") {
    state.nextId = Math.max(state.nextId, event.task + 1);
    state.calls.dispatch(call, event);
    if (state.calls.stopping.has(call)) state.dropped.push({ call, task: event.task, force: false });
  } else if (event.type === "retrying") {
    if (event.setback === "failed") call.failures++;
    if (event.setback === "lost") call.crashes++;
    if (event.setback === "unfit") call.unfitAttempts++;
    else if (event.setback !== "deferred") call.tries++;
    // Only a replay tells whether the code still reaches the step.
    state.stale ||= event.setback === "unfit" && isKind(call, "step");
    state.calls.plan(call, event.retryAt);
    call.held = event.held;
  } else if (event.type === "begun") {
    if (call.dispatched) call.wakeAt = undefined;
  } else if (event.type === "answerRefused") {
    state.calls.answers?.delete(call);
    state.refusals = (state.refusals ?? new Map()).set(call.id, { error: event.error, slot: place.slot });
  } else if (event.type === "answered" && !event.error && isKind(call, "callback") && call.called.checked) {
    state.calls.answers = (state.calls.answers ?? new Map()).set(call, event.value);
    state.stale ||= state.phase.name === "active";
  } else if (event.type === "abandoned") {
    applyAbandon(state, call);
    if (!call.loose) state.replayQueue.add(event, place.slot);
  } else {
    if (event.type === "stopped") forgetChild(state, call);
    else state.calls.close(call);
    if ("inDoubt" in event && event.inDoubt) state.inDoubt = true;
    if (event.type === "failed") call.tries++;
    if (event.type === "taken") applyTake(state, call, event);
    if (event.type === "taken" || event.type === "stopped") return;
    const reusable = call.loose && state.reusableCalls?.get(call.id);
    if (reusable && event.type === "completed") reusable.outcome = event;
    if (!call.loose) state.replayQueue.add(event, place.slot);
  }
}

function applyTake(state: RunState, call: Call, event: CallEvent & { type: "taken" }): void {
  call.taken = event;
  state.untaken?.take(event);
  const update = event.update === undefined ? undefined : state.updates?.get(event.update);
  if (update) update.isTaken = true;
}

function applyAbandon(state: RunState, call: Call): void {
  if (call.dispatched?.atMostOnce) state.inDoubt = true;
  if (state.format > 1 && isKind(call, "child") && call.dispatched && !call.called.detached) {
    // It stays outstanding, so that the run learns when the child has ended.
    stopChild(state, call);
    state.calls.ofKind.child.delete(call);
    return;
  }
  drop(state, call, false);
  state.calls.close(call);
}

export function stopChild(state: RunState, child: Call<"child">): void {
  if (child.called.detached || state.calls.stopping.has(child)) return;
  state.calls.stopping.add(child);
  if (child.dispatched) state.dropped.push({ call: child, task: child.dispatched.task, force: false });
}

function drop(state: RunState, call: Call, force: boolean): void {
  if (call.dispatched) state.dropped.push({ call, task: call.dispatched.task, force });
  state.calls.recall(call);
}

/** Cancels the children of a run that has failed, and keeps them outstanding until they have ended. */
export function stopChildrenOfFailedRun(state: RunState): void {
  for (const child of state.calls.ofKind.child as Set<Call<"child">>) {
    if (child.called.detached) drop(state, child, false);
    else if (child.dispatched) stopChild(state, child);
    else forgetChild(state, child);
  }
}

/** The run no longer waits for the child to end. One that the code still awaited stays open, for a retry to take up. */
export function forgetChild({ calls }: RunState, child: Call): void {
  if (calls.isAbandoned(child)) calls.close(child);
  else calls.recall(child);
  calls.stopping.delete(child);
}

/** The code is done. Its children are let go; attempts under way are seen through, unless the end is by force. */
export function letGoOfCalls(state: RunState, force: boolean): void {
  for (const child of state.calls.stopping) {
    if (force) drop(state, child, force);
    state.calls.close(child);
  }
  for (const child of state.calls.ofKind.child) drop(state, child, force);
  if (!force) return;
  const { activity, step, send } = state.calls.ofKind;
  for (const call of [...activity, ...step, ...send]) {
    drop(state, call, force);
    state.calls.tickets?.release(call.id);
  }
}

const payloadOf = (called: Called) => typeOf(called).payload?.(called);
