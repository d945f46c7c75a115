import type { Attempted, Call } from "../replay/open-calls.js";
import type { Results } from "../replay/results.js";
import type { RunState } from "../replay/state.js";
import type { AnyActivity } from "../sdk/activity.js";
import type { Attempts, Reservation } from "./attempts.js";
import type { WorkerDeps } from "./deps.js";

/** An attempt that takes longer than this, in milliseconds, is worth sharing with other workers. */
export const QUICK = 50;
/** A fan-out with more calls than this for each place in the pool is worth sharing too, however quick they are. */
const PUT_OFF_FOR_A_PLACE = 200;

const areQuick = (results: Results) =>
  [...results.values()].every(({ startedAt, endedAt }) => startedAt !== undefined && endedAt - startedAt <= QUICK);

/**
 * Decides which of a turn's attempts this worker runs itself. A queue costs three more writes for each, so while a
 * fan-out's attempts prove quick, those that the pool has no room for are put off until the turn that makes room.
 */
export class Claims {
  readonly reserved = new Map<Call, Reservation>();
  /** Whether the turn has put a call off. */
  isPoolFull = false;
  /** The pool in which this turn last reserved a place. Only its calls are put off, since a result is sure to bring another turn. */
  private lastQueue?: string;
  /** The one pool whose calls may be put off, or false. It is worked out once in a turn. */
  private waitingQueue?: string | false;

  constructor(private readonly attempts: Attempts) {}

  claim(deps: WorkerDeps, state: RunState, results: Results, call: Attempted, activity: AnyActivity) {
    const reservation = this.attempts.reserve(deps, call, activity);
    const { queue, inline, queueTimeout } = activity["~settings"];
    if (reservation) {
      this.reserved.set(call, reservation);
      if (!inline) this.lastQueue = queue;
      return reservation.claim;
    }
    if (queue !== this.lastQueue || queueTimeout !== undefined || state.calls.tickets) return undefined;
    this.waitingQueue ??= areQuick(results) && this.queueThatMayWait(deps, state, queue);
    if (queue !== this.waitingQueue || !this.attempts.lacksOnlyRoom(call, activity)) return undefined;
    this.isPoolFull = true;
    return "later";
  }

  /** Calls that are put off wait in one line, so a full pool would hold up those of any other. */
  private queueThatMayWait({ registry }: WorkerDeps, { calls }: RunState, queue: string): string | false {
    const [first] = calls.putOff ?? [];
    if (first && registry.activity(first.called.name)?.["~settings"].queue !== queue) return false;
    return (
      calls.ready.size + (calls.putOff?.size ?? 0) <= PUT_OFF_FOR_A_PLACE * this.attempts.pools.size(queue) && queue
    );
  }

  /** Frees the places of the attempts that were not begun. */
  release(): void {
    for (const { release } of this.reserved.values()) release();
  }
}
