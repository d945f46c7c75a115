// Hands the calls that are ready to attempts and children.
import type { Eventually } from "../base/eventually.js";
import type { Claim } from "../history/events.js";
import type { AnyActivity } from "../sdk/activity.js";
import type { TurnDraft } from "./commands.js";
import { activityProblem } from "./compatibility.js";
import { type Attempted, type Call, isKind } from "./open-calls.js";
import { Blocked } from "./problems.js";
import { queueCall, startByOf } from "./queueing.js";

/** A claim if this worker runs the attempt, nothing if it goes to a queue, or `"later"` to leave it to the next turn. */
export type ClaimAttempt = (call: Attempted, activity: AnyActivity) => Claim | "later" | undefined;

/** Calls from `firstNewId` on were checked against the app as they were recorded. */
export function dispatchCalls(turn: TurnDraft, firstNewId: number, claim?: ClaimAttempt): Eventually<void> {
  const { calls } = turn.state;
  for (const { ticket, startAt = Infinity } of calls.tickets?.admitted ?? []) {
    const call = ticket.call !== undefined && startAt <= turn.place.at && calls.get(ticket.call);
    if (call) calls.ready.add(call);
  }
  if (calls.ready.size === 0 && !calls.putOff?.size) return;
  const older: Call[] = [];
  for (const call of calls.ready) if (call.id < firstNewId) older.push(call);
  if (older.length === 0 && !turn.registry.limitsActivities) return dispatchReady(turn, claim);
  return recheck(turn, older)
    .then(() => queueLimited(turn))
    .then(() => dispatchReady(turn, claim));
}

async function queueLimited(turn: TurnDraft): Promise<void> {
  const { state, registry } = turn;
  for (const call of state.calls.ready) {
    if (!isKind(call, "activity") || state.calls.tickets?.held.has(call.id)) continue;
    const activity = registry.activity(call.called.name);
    if (activity?.["~settings"].limit) await queueCall(turn, call, activity);
  }
}

async function recheck(turn: TurnDraft, calls: Call[]): Promise<void> {
  for (const call of calls) {
    if (!isKind(call, "activity")) continue;
    const problem = await activityProblem(call, turn.registry);
    if (!problem) continue;
    if (turn.state.phase.name === "active" && !call.loose) throw new Blocked(problem);
    const error = { name: "NotFoundError", message: problem.now };
    turn.record({ type: "failed", call: call.id, name: call.called.name, error });
  }
}

function dispatchReady(turn: TurnDraft, claim: ClaimAttempt | undefined): void {
  const { calls } = turn.state;
  if (calls.putOff) for (const call of calls.putOff) if (!dispatch(turn, call, claim)) break;
  for (const call of calls.ready) if (!dispatch(turn, call, claim)) calls.leaveForLater(call);
}

/** Gives false if the call is left to a later turn. */
function dispatch(turn: TurnDraft, call: Call, claim: ClaimAttempt | undefined): boolean {
  const { state, registry } = turn;
  const { called } = call;
  // A step whose function isn't at hand goes to a queue, and its worker replays the run to reach it.
  const activity = called.kind === "activity" ? registry.activity(called.name) : turn.execution?.stepOf(call.id);
  const settings = activity?.["~settings"];
  const claimed = activity && claim?.(call as Attempted, activity);
  if (claimed === "later") return false;
  const queued = state.calls.tickets?.held.get(call.id);
  turn.record({
    type: "dispatched",
    call: call.id,
    task: state.nextId,
    attempt: call.failures + 1,
    claim: claimed,
    atMostOnce: (called.kind === "step" ? called.atMostOnce : settings?.atMostOnce) || undefined,
    startBy: activity && !claimed ? (queued?.startBy ?? startByOf(activity, turn.place.at)) : undefined,
    heartbeat: settings?.heartbeatTimeout,
  });
  turn.dispatched.push(call);
  return true;
}
