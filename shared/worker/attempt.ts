import { withoutContext } from "../base/async-context.js";
import { formatDuration } from "../base/duration.js";
import { AttemptLostError, CancelledError, TimeoutError } from "../base/errors.js";
import { isThenable } from "../base/eventually.js";
import { MAX_SMALL_VALUE_BYTES } from "../base/limits.js";
import { retryTimeOf, toError, toFailure, withoutEngineStack } from "../history/failure.js";
import { type Outcome, type Result, type Task, timedProgress } from "../history/messages.js";
import type { Codec, Encoded } from "../history/values.js";
import { type AnyActivity, NotYet } from "../sdk/activity.js";
import type { ActivityContext } from "../sdk/contexts.js";
import { type ActivityCall, throughLayers } from "../sdk/hooks.js";
import { invalid, parse, parseInput } from "../sdk/schema.js";
import { settleTickets } from "../store/limits.js";
import { inSpan, isTracing } from "../store/tracing.js";
import { createActivityContext } from "./activity-context.js";
import { notifyListeners, report, type WorkerDeps } from "./deps.js";
import { Emitter } from "./emitter.js";
import { isolationOf, servicesOf } from "./shared-by-attempts.js";

const PROGRESS_INTERVAL = 500;
const NO_SERVICES = Object.freeze({});

export const missedHeartbeat = (activity: string, timeout: number) =>
  `Activity "${activity}" timed out: it didn't call ctx.progress within its heartbeatTimeout of ${formatDuration(timeout)}`;

/** One run of an activity's handler, under its timeout. */
export class Attempt {
  /** Never rejects. It settles at the timeout or an abort, even if the handler goes on. */
  readonly result: Promise<Result>;
  /** Set if the attempt has ended before its handler. It resolves when the handler does, and never rejects. */
  overrun?: Promise<unknown>;
  private handling?: Promise<unknown>;
  private readonly startedAt: number;
  private readonly codec: Codec;
  private warnings?: Set<string>;
  /** The thread or process of an isolated handler died. */
  private hasDied = false;
  private finish?: (outcome: Outcome) => void;
  private controller?: AbortController;
  private announced = false;
  private stopTimer?: () => void;
  private stopProgressTimer?: () => void;
  private latestProgress?: Encoded;
  private hasUnsentProgress = false;
  /** When the handler last called `ctx.progress`, counted from the attempt's start. */
  private beatAt = 0;
  private emitter?: Emitter;
  /** Storage calls made on the side. The result waits for them, so that nothing is left pending. */
  private sideWork?: Promise<unknown>;
  /** The result also waits until an isolated handler has stopped, so that it never runs beside the next attempt. */
  private isolated?: Promise<unknown>;

  constructor(
    private readonly deps: WorkerDeps,
    private readonly task: Task,
    private readonly activity: AnyActivity | undefined,
    private readonly timeout: number,
    private readonly transaction?: unknown,
  ) {
    this.startedAt = deps.clock.now();
    this.codec = deps.registry.codec.with({ format: task.format ?? 1, warn: (message) => this.warn(message) });
    this.result = withoutContext(() => (isTracing() ? this.runTraced() : this.run()));
  }

  /** Ends the attempt now, and tells the handler why. */
  abort(outcome: Outcome, reason: Error): void {
    if (!this.finish) return;
    this.overrun = this.handling;
    this.end(outcome, reason);
    this.abortController().abort(reason);
  }

  revoke(): void {
    const reason = withoutEngineStack(new CancelledError("The call was cancelled"));
    this.abort({ type: "failed", error: toFailure(reason) }, reason);
  }

  private runTraced(): Promise<Result> {
    const { activity, workflow, run, attempt, trace } = this.task;
    const attributes = {
      "perdure.run.id": run.id,
      "perdure.workflow": workflow,
      "perdure.activity": activity,
      "perdure.attempt": attempt,
    };
    const span = { name: `activity ${activity}`, kind: "CONSUMER" as const, attributes, parent: trace };
    return inSpan(
      span,
      () => this.run(),
      ({ outcome }) => (outcome.type === "failed" ? outcome.error : undefined),
    );
  }

  private run(): Promise<Result> {
    return new Promise((resolve) => {
      this.finish = (outcome) => {
        const result: Result = { outcome, startedAt: this.startedAt, endedAt: this.deps.clock.now() };
        if (outcome.type !== "completed") result.progress = this.latestProgress;
        const { emitter } = this;
        if (emitter) this.onTheSide(() => emitter.close());
        const { sideWork, isolated } = this;
        resolve(sideWork || isolated ? Promise.allSettled([sideWork, isolated]).then(() => result) : result);
      };
      // No timer could fire before the tick, and a handler that waits for nothing has ended by then.
      process.nextTick(() => this.finish && this.watch(Math.max(this.deps.clock.now() - this.startedAt, 0)));
      this.handling = this.invoke().then(
        (outcome) => this.end(outcome),
        (error: unknown) =>
          this.end(
            error instanceof NotYet ? { type: "deferred", delay: error.delay } : this.failure(error, this.hasDied),
          ),
      );
    });
  }

  private failure(error: unknown, isCutOff: boolean): Outcome {
    const failure = toFailure(error, this.deps.registry.codec);
    const { retryIf } = this.activity?.["~settings"] ?? {};
    const outcome: Outcome = { type: "failed", error: failure, cutOff: isCutOff || undefined };
    try {
      outcome.retryAt = retryTimeOf(error, this.deps.clock.now());
      const allows = !retryIf || retryIf(error);
      if (isThenable(allows)) {
        allows.then(undefined, () => {});
        throw new TypeError("It gave a promise, and must give true or false");
      }
      if (!allows) outcome.final = true;
    } catch (thrown) {
      // To try again could repeat an effect that the rule is there to prevent.
      if (retryIf) outcome.final = true;
      if (retryIf) this.warn(`retry.if failed, so there is no other attempt. ${toFailure(thrown).message}`);
    }
    return outcome;
  }

  private async invoke(): Promise<Outcome> {
    const { activity, task, deps } = this;
    if (!activity) return { type: "unfit" };
    const settings = activity["~settings"];
    const parsed = await parseInput(settings, task.step ? undefined : this.codec.decode(task.input));
    if (!parsed.ok) return { type: "unfit" };

    this.announced = true;
    notifyListeners(deps, "onActivityStarted", () => this.info());
    const { app } = deps.registry;
    const ctx = this.createContext(app.services ? await servicesOf(app) : NO_SERVICES);
    if (!this.finish) return { type: "interrupted" };
    const layers = app.middleware.flatMap((layer) => layer.activity?.bind(layer) ?? []);
    const handler = settings.isolation ? this.isolate(activity) : settings.handler;
    const { ticket } = task;
    if (ticket) this.onTheSide(() => settleTickets(deps, task.run, [{ type: "begin", ticket }], deps.registry));
    const output = await (layers.length === 0
      ? handler(parsed.value, ctx)
      : throughLayers<ActivityCall<unknown>>(
          layers,
          { ...this.info(), headers: ctx.headers, ctx, input: parsed.value },
          (call) => handler(call.input, call.ctx),
        ));
    if (this.emitter) await this.emitter.drain();
    const what = `The result of ${task.step ? "step" : "activity"} "${activity.name}"`;
    const result = settings.output ? await parse(settings.output, output) : ({ ok: true, value: output } as const);
    if (result.ok) return { type: "completed", value: this.codec.encodeResult(result.value, what) };
    const refused = task.format === undefined || task.format === 1 ? undefined : this.codec.encodeResult(output, what);
    return { type: "failed", error: toFailure(invalid(what, result.issues)), refused };
  }

  private isolate(activity: AnyActivity) {
    return (input: unknown, ctx: ActivityContext<unknown>) => {
      // Middleware may have put in a signal of its own, and the attempt's must still stop the worker.
      const { signal } = this.abortController();
      const abortSignal = ctx.abortSignal === signal ? signal : AbortSignal.any([signal, ctx.abortSignal]);
      this.isolated = isolationOf(this.deps).then((workers) => workers.run(activity, input, { ...ctx, abortSignal }));
      return this.isolated.catch((error: unknown) => {
        this.hasDied ||= error instanceof AttemptLostError;
        throw error;
      });
    };
  }

  private end(outcome: Outcome, reason?: Error): void {
    const { finish, deps } = this;
    if (!finish) return;
    this.finish = undefined;
    this.stopTimer?.();
    this.stopProgressTimer?.();
    finish(outcome);
    if (!this.announced || outcome.type === "deferred") return;
    const timed = () => ({ ...this.info(), durationMs: deps.clock.now() - this.startedAt });
    if (outcome.type === "completed") notifyListeners(deps, "onActivityCompleted", timed);
    else
      notifyListeners(deps, "onActivityFailed", () => ({
        ...timed(),
        error: outcome.type === "failed" ? toError(outcome.error) : (reason as Error),
      }));
  }

  /** One timer serves both timeouts, and the look at whether another process has called the attempt off. */
  private watch(elapsed: number): void {
    const { clock, timing, backend } = this.deps;
    const { run, task, activity, step } = this.task;
    const { heartbeatTimeout = Infinity } = this.activity?.["~settings"] ?? {};
    const wait = Math.min(this.timeout - elapsed, this.beatAt + heartbeatTimeout - elapsed, timing.revokePoll);
    this.stopTimer = clock.setTimer(wait, () => {
      const nowElapsed = Math.max(elapsed + wait, clock.now() - this.startedAt);
      if (nowElapsed >= this.timeout)
        return this.timeOut(
          `${step ? "Step" : "Activity"} "${activity}" timed out after ${formatDuration(this.timeout)}`,
        );
      if (nowElapsed >= this.beatAt + heartbeatTimeout)
        return this.timeOut(missedHeartbeat(activity, heartbeatTimeout));
      this.watch(nowElapsed);
      this.onTheSide(async () => {
        if ((await backend.readTasks(run, [task]))[0]?.state === "revoked") this.revoke();
      });
    });
  }

  private timeOut(message: string): void {
    const reason = withoutEngineStack(new TimeoutError(message));
    this.abort(this.failure(reason, true), reason);
  }

  private onTheSide(work: () => Promise<unknown>): void {
    this.sideWork = this.after(this.sideWork, work);
  }

  private after(earlier: Promise<unknown> | undefined, work: () => Promise<unknown>): Promise<unknown> {
    return Promise.resolve(earlier)
      .then(work)
      .catch((error: unknown) =>
        report(this.deps, "A running attempt couldn't reach storage", error, this.task.run.id),
      );
  }

  private progress(value: unknown): void {
    this.beatAt = this.deps.clock.now() - this.startedAt;
    try {
      // A bare heartbeat leaves the checkpoint as it is.
      if (value !== undefined) this.latestProgress = this.codec.encode(value, "The progress", MAX_SMALL_VALUE_BYTES);
    } catch (error) {
      // It is often called from a timer or an event, where an error would end the process.
      this.warn(`Progress was not published. ${toFailure(error).message}`);
    }
    this.hasUnsentProgress = true;
    if (!this.stopProgressTimer) this.sendProgress();
  }

  private sendProgress(): void {
    const { latestProgress, hasUnsentProgress, deps, task } = this;
    this.hasUnsentProgress = false;
    this.stopProgressTimer = undefined;
    const isTimed = this.activity?.["~settings"].heartbeatTimeout !== undefined;
    const progress = isTimed ? timedProgress(latestProgress, deps.clock.now()) : latestProgress;
    if (!hasUnsentProgress || progress === undefined || !this.finish) return;
    this.stopProgressTimer = deps.clock.setTimer(PROGRESS_INTERVAL, () => this.sendProgress());
    const write = () => deps.backend.updateTask(task.run, task.task, { type: "progress", progress });
    // A transaction that has signalled its own run holds that run's lock, so its result mustn't wait for this write.
    if (this.transaction === undefined) this.onTheSide(write);
    else void this.after(undefined, write);
  }

  private emit(value: unknown): Promise<void> {
    const emit = async () => {
      const chunk = this.codec.encode(value, "A chunk", MAX_SMALL_VALUE_BYTES);
      if (!this.finish) return;
      this.emitter ??= new Emitter(this.deps, this.task);
      await this.emitter.emit(chunk);
    };
    const emitting = emit();
    // A handler may not await it, and the rejection would then end the process.
    emitting.catch((error: unknown) => this.warn(`A chunk was refused. ${toFailure(error).message}`));
    return emitting;
  }

  private warn(message: string): void {
    this.warnings ??= new Set();
    if (!this.warnings.has(message) && this.warnings.add(message).size <= 10)
      this.deps.log("warn", message, this.info());
  }

  private info() {
    const { run, workflow, activity, attempt } = this.task;
    return { runId: run.id, workflow, activity: this.activity?.name ?? activity, attempt };
  }

  private createContext(services: unknown): ActivityContext<unknown> {
    return createActivityContext(this.task, {
      services,
      transaction: this.transaction,
      log: (level, message, fields) => this.deps.log(level, message, { ...fields, ...this.info() }),
      progress: (value) => this.progress(value),
      lastProgress: this.codec.decode(this.task.lastProgress),
      emit: (value) => this.emit(value),
      abortSignal: () => this.abortController().signal,
    });
  }

  private abortController(): AbortController {
    this.controller ??= new AbortController();
    return this.controller;
  }
}
