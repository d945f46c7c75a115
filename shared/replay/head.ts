import type { CallKind } from "../history/events.js";
import type { Head, RunRecord, Status, Wait } from "../history/run.js";
import { CALL_KINDS, typeOf } from "./calls/index.js";
import type { Call, OpenCalls } from "./open-calls.js";
import type { RunState } from "./state.js";
import type { Tickets } from "./tickets.js";

/** The head is written with every entry, so it mustn't grow with the number of waits. */
const LISTED_WAITS = 10;
const LISTED_APPROVALS = 100;

const kindsListed = (listing: string) => CALL_KINDS.filter((kind) => typeOf({ kind }).listing === listing);
const [APPROVAL_KINDS, WAIT_KINDS] = [kindsListed("approvals"), kindsListed("waits")];
const DISPATCHED_KINDS = CALL_KINDS.filter((kind) => typeOf({ kind }).isDispatched);

/** Whether the run itself has queued under a limit, and has yet to begin. */
export function awaitsPlace({ tickets }: OpenCalls): boolean {
  const own = tickets?.held.get(undefined);
  return own !== undefined && (own.startAt === undefined || tickets?.admitted.has(own) === true);
}

function statusOf({ phase, blocked, calls, started, stale, children, probation }: RunState): Status {
  if (blocked) return "blocked";
  if (awaitsPlace(calls)) return "pending";
  switch (phase.name) {
    case "pending":
      return started.carried ? "running" : "pending";
    case "active": {
      if (stale || probation || children === "stopping") return "running";
      return DISPATCHED_KINDS.some((kind) => calls.ofKind[kind].size > 0) ? "running" : "waiting";
    }
    case "continuing":
      return "running";
    case "retrying":
      return phase.requested ? "running" : "waiting";
    case "ended":
      return phase.event.status;
  }
}

/** When the run's next timer is due. A blocked run's timers stand still. */
export function nextWakeAt(state: RunState): number | undefined {
  if (state.blocked) return undefined;
  const admitted = state.calls.tickets?.nextAt;
  const own = awaitsPlace(state.calls) ? undefined : phaseWakeAt(state);
  return admitted === undefined || own === undefined ? (admitted ?? own) : Math.min(admitted, own);
}

/** The same, without the places that limits have given. */
export function phaseWakeAt(state: RunState): number | undefined {
  const { phase } = state;
  if (phase.name === "pending") return state.started.startAt;
  if (phase.name === "retrying") return !phase.requested && state.awaitsAtMostOnce ? undefined : phase.retryAt;
  if (phase.name !== "active") return undefined;
  const timer = state.calls.nextTimer()?.wakeAt;
  const deadline = state.undoFrom === undefined ? state.deadline : undefined;
  return timer === undefined || deadline === undefined ? (timer ?? deadline) : Math.min(timer, deadline);
}

/** Whether a turn taken now would have something to do, results aside. Calls that are put off count, unless the pool is full. */
export function needsTurn(state: RunState, now: number, isPoolFull = false): boolean {
  const { phase } = state;
  if (state.untidy) return true;
  if (state.blocked) return false;
  if (awaitsPlace(state.calls)) return state.cancelled !== undefined || (nextWakeAt(state) ?? Infinity) <= now;
  if (state.calls.ready.size > 0 || (state.calls.putOff?.size && !isPoolFull)) return true;
  if ((nextWakeAt(state) ?? Infinity) <= now) return true;
  if (phase.name === "active") return state.stale || state.replayQueue.inbox.length > 0;
  if (phase.name === "ended") return false;
  const begins = phase.name === "pending" && state.started.startAt === undefined;
  return begins || phase.name === "continuing" || state.cancelled !== undefined;
}

function firstOf({ calls }: RunState, kinds: CallKind[], count: number, waits: Wait[]): Wait[] {
  const most = waits.length + count;
  for (const kind of kinds) {
    for (const call of calls.ofKind[kind]) {
      if (waits.length === most) return waits;
      waits.push(waitOf(call));
    }
  }
  return waits;
}

export const waitOf = ({ id, called, place, wakeAt }: Call): Wait => ({
  kind: called.kind as Wait["kind"],
  name: called.name,
  call: id,
  slot: place.slot,
  until: wakeAt,
});

function waitsOf(state: RunState, isActive: boolean): Wait[] | undefined {
  const { size, ofKind, tickets } = state.calls;
  if (!tickets && size === ofKind.activity.size + ofKind.step.size) return undefined;
  const waits = isActive
    ? firstOf(state, WAIT_KINDS, LISTED_WAITS, firstOf(state, APPROVAL_KINDS, LISTED_APPROVALS, []))
    : [];
  if (tickets && state.phase.name !== "ended") waits.push(...limitWaits(tickets, state.last.slot));
  return waits.length === 0 ? undefined : waits;
}

/** One for each key, among the first few tickets. */
function limitWaits({ admitted, waiting }: Tickets, slot: number): Wait[] {
  const waits = new Map<string, Wait>();
  for (const held of [admitted, waiting]) {
    let count = 0;
    for (const { ticket, startAt } of held) {
      if (count++ === LISTED_WAITS / 2) break;
      const { key: name, call = 0 } = ticket;
      if (!waits.has(name)) waits.set(name, { kind: "limit", name, call, slot, until: startAt });
    }
  }
  return [...waits.values()];
}

function firstAwaited(calls: Set<Call>): Call | undefined {
  if (calls.size > 0) for (const call of calls) if (!call.loose) return call;
}

function activityOf({ calls }: RunState): Head["activity"] {
  const activity = firstAwaited(calls.ofKind.activity);
  const step = firstAwaited(calls.ofKind.step);
  const call = activity && step ? (step.id < activity.id ? step : activity) : (activity ?? step);
  return call && { name: call.called.name, task: call.dispatched?.task };
}

export function recordOf(state: RunState): RunRecord {
  const { id, incarnation, workflow, group, parent, createdAt } = state.run;
  return { id, incarnation, workflow, group, parent, createdAt, slot: state.last.slot, head: headOf(state) };
}

/** It is written with every step, and a member that is undefined takes as long to serialize as any other. */
export function headOf(state: RunState): Head {
  const { phase, calls, started, untaken } = state;
  const isActive = phase.name === "active";
  const head: Head = {
    status: statusOf(state),
    updatedAt: state.last.at,
    attempt: state.attempt,
    version: state.version,
    base: state.base,
    first: started.carried?.first ?? 0,
    verdictSlot: state.verdict?.slot,
    activity: isActive ? activityOf(state) : undefined,
    bytes: state.format > 1 ? state.bytes : undefined,
  };
  const waits = waitsOf(state, isActive);
  const wakeAt = nextWakeAt(state);
  const moreApprovals = calls.ofKind.approval.size - LISTED_APPROVALS;
  if (waits) head.waits = waits;
  if (wakeAt !== undefined) head.wakeAt = wakeAt;
  if (isActive && moreApprovals > 0) head.moreApprovals = moreApprovals;
  if (state.published) head.stateSlot = state.published.place.slot;
  if (untaken?.bytes) head.untakenBytes = untaken.bytes;
  if (untaken) head.untaken = untaken.counts();
  if (state.tags) head.tags = state.tags;
  if (started.tagOrder !== undefined) head.tagOrder = started.tagOrder;
  if (calls.tickets?.held.size) head.limit = true;
  if (state.staged) head.unflushed = true;
  if (state.blocked?.problem.cause === "crashed") head.crashed = true;
  if (state.build !== undefined) head.build = state.build;
  if (state.parentTask !== undefined) head.parentTask = state.parentTask;
  if (state.cancelled && phase.name !== "ended") head.cancelling = true;
  if (state.untidy) head.untidy = true;
  if (state.holdsOutcome) head.holdsOutcome = true;
  return head;
}
