import { after, FOREVER } from "../base/duration.js";
import { CancelledError, LimitError } from "../base/errors.js";
import { formatBytes, MAX_HISTORY_BYTES } from "../base/limits.js";
import { type RetryIf, type RetryPolicy, retryDelay } from "../base/retry.js";
import type { Ended, Event, RetryPlan, Signalled } from "../history/events.js";
import type { Failure } from "../history/failure.js";
import { isError, isRetryable, toFailure, withoutEngineStack } from "../history/failure.js";
import type { Codec, Encoded } from "../history/values.js";
import { accept, parse } from "../sdk/schema.js";
import type { AnyWorkflow } from "../sdk/workflow.js";
import type { TurnDraft } from "./commands.js";
import { mayDisagree } from "./compatibility.js";
import { Blocked, unstorableResult } from "./problems.js";
import type { RunState } from "./state.js";

/** How the code has ended, compensations included. */
export type Ending =
  | { type: "returned"; value: unknown }
  | { type: "continued"; input: Encoded }
  /** `culprit` is the call that a retry reopens. No policy retries a fault by the engine, or a `final` failure. */
  | { type: "failed"; error: unknown; culprit?: number; fault?: true; final?: true }
  | { type: "cancelled"; error: Error };

/** Compensations have run: all of them with success, or not. */
export type Compensated = "fully" | "partly";

export const cancelledError = (reason: string | undefined) =>
  withoutEngineStack(new CancelledError(reason ? `Cancelled: ${reason}` : "Cancelled"));

export const endAsCancelled = (error: Error): Ended & { status: "cancelled" } => ({
  type: "ended",
  status: "cancelled",
  error: toFailure(error),
});

interface Suspect {
  call: number;
  position: number;
  /** An `atMostOnce` attempt was cut off, in this call or in a child. */
  inDoubt: boolean;
}

/** Traces an error that ends a run back to the call whose failure is behind it. */
export class FailureTracker {
  private readonly failures = new WeakMap<object, { call: number; order: number }>();
  private count = 0;
  /** Failures that the code hasn't got past, each with the position of the next call after it. */
  private readonly suspects: Suspect[] = [];
  /** Those in doubt are also kept apart, so that a failure needn't look through all that came before it. */
  private readonly doubts: Suspect[] = [];

  /** The order of each call that has failed. */
  private readonly failed = new Map<number, number>();
  /** How many had failed before the last `atMostOnce` step without a key. */
  private failedBeforeStep = 0;

  add(error: Error, call: number): void {
    this.failed.set(call, this.count);
    this.failures.set(error, { call, order: this.count++ });
  }

  noteUnrepeatableStep(): void {
    this.failedBeforeStep = this.count;
  }

  /** Whether reopening the call would run such a step again, as nothing tells a retry that it is the same one. */
  wouldRepeatStep(call: number | undefined): boolean {
    return call !== undefined && (this.failed.get(call) ?? Infinity) < this.failedBeforeStep;
  }

  /** A failure in doubt is past once a call made after it has failed: a retry for that call mustn't repeat its effect. */
  suspect(suspect: Suspect, madeAt: number): void {
    const { suspects, doubts } = this;
    for (; doubts[0] && doubts[0].position <= madeAt; doubts.shift())
      suspects.splice(0, suspects.indexOf(doubts[0]) + 1);
    suspects.push(suspect);
    if (suspect.inDoubt) doubts.push(suspect);
  }

  /** Reopening a failure that later steps have built on could make those run again, with other input. */
  noteSuccess(position: number): void {
    while (this.suspects[0] && this.suspects[0].position <= position) this.suspects.shift();
  }

  /**
   * The earliest of the error's causes, since a retry reopens that failure and all after it.
   * An error that names none is put down to the first failure that the code hasn't got past.
   */
  culpritOf(error: unknown): number | undefined {
    const [earliest] = this.trace(error, new Set()).sort((a, b) => a.order - b.order);
    return (earliest ?? this.suspects[0])?.call;
  }

  /** The first failure since the code's last call. A retry of a run that timed out would only meet it again. */
  unanswered(position: number): number | undefined {
    return this.suspects.find((suspect) => suspect.position === position)?.call;
  }

  private trace(error: unknown, seen: Set<unknown>): { call: number; order: number }[] {
    if (!isError(error) || seen.has(error)) return [];
    const failure = this.failures.get(error);
    if (failure) return [failure];
    if (seen.add(error).size > 1000) return [];
    const { cause, errors } = error as Partial<AggregateError>;
    return [cause, ...(Array.isArray(errors) ? errors : [])].flatMap((inner) => this.trace(inner, seen));
  }
}

interface FailureContext {
  policy: RetryPolicy;
  retryIf?: RetryIf;
  compensated?: Compensated;
  untaken: Signalled[];
  codec: Codec;
  now: number;
  random(): number;
}

/** A rule that throws allows nothing. The run's own error is the one to report. */
function allows(retryIf: RetryIf | undefined, error: unknown): boolean {
  try {
    return !retryIf || !!retryIf(error);
  } catch {
    return false;
  }
}

/** Either ends the failed run, or has its policy retry it. */
export function failureEvent(state: RunState, ending: Ending & { type: "failed" }, context: FailureContext): Event {
  const { policy, compensated, untaken, now, random } = context;
  const error = toFailure(ending.error, context.codec);
  const plan: RetryPlan = compensated ? { afresh: true, signals: untaken } : { call: ending.culprit };
  const isFinal = ending.fault || ending.final || state.inDoubt || compensated === "partly";
  const mayRetry = !isFinal && isRetryable(error) && allows(context.retryIf, ending.error);
  const retryAt = after(now, (mayRetry ? retryDelay(policy, state.attempt, random) : undefined) ?? FOREVER);
  if (retryAt < (state.deadline ?? FOREVER)) return { type: "retryScheduled", error, plan, retryAt };
  return { type: "ended", status: "failed", error, plan };
}

export function historyTooLarge(): Failure {
  const message = `The run's history has passed the limit of ${formatBytes(MAX_HISTORY_BYTES)}. Return ctx.continueAsNew(input) before that, or pass references to large data.`;
  return toFailure(withoutEngineStack(new LimitError(message)));
}

/** Throws the error with which the run fails, or `Blocked`. */
export async function encodeOutput(turn: TurnDraft, workflow: AnyWorkflow, returned: unknown): Promise<Encoded> {
  const { state, registry, logged } = turn;
  const { output } = workflow["~settings"];
  const what = `The result of workflow "${workflow.name}"`;
  let isParsed = false;
  try {
    const value = output ? accept(await parse(output, returned), what) : returned;
    isParsed = true;
    const warn = (message: string) => logged.push(["warn", message]);
    return registry.codec.with({ format: state.format, warn }).encode(value, what);
  } catch (error) {
    // The run's work is done, and mustn't be undone because of the form of its result.
    const blocks = isParsed ? state.format > 1 : mayDisagree(state, registry);
    throw blocks ? new Blocked(unstorableResult(toFailure(error).message)) : error;
  }
}
