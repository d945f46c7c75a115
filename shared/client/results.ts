import { FOREVER, formatDuration, parseTimeout } from "../base/duration.js";
import { CancelledError, ConflictError, RunBlockedError, RunFailedError, TimeoutError } from "../base/errors.js";
import { checkOptions } from "../base/names.js";
import { TurnoverMap } from "../base/turnover-map.js";
import type { Entry } from "../history/events.js";
import { toError } from "../history/failure.js";
import { hasEnded, type RunRecord } from "../history/run.js";
import type { Codec } from "../history/values.js";
import type { Change } from "../store/backend.js";
import type { Deps } from "../store/deps.js";
import { eventIn, readThrough } from "../store/reads.js";
import { noSuchRun } from "../store/signals.js";
import type { StartedRun } from "../store/start.js";
import { instanceName, instanceOf } from "./instance.js";
import type { ResultOptions, StartOptions } from "./types.js";

const TIDY_PATIENCE = 1000;

/** The timeout in milliseconds. */
export function checkResultOptions(options: ResultOptions): number {
  checkOptions(options, ["timeout", "waitIfBlocked", "abortSignal"], "result");
  return parseTimeout(options.timeout ?? Infinity, "The timeout of result");
}

export type ExecuteOptions = StartOptions & ResultOptions;

/** Checks the result's options now, so that a mistake in them starts no run. */
export function splitOptions(options: ExecuteOptions): [StartOptions, ResultOptions] {
  const { timeout, waitIfBlocked, abortSignal, ...startOptions } = options;
  const resultOptions = { timeout, waitIfBlocked, abortSignal };
  checkResultOptions(resultOptions);
  return [startOptions, resultOptions];
}

export const notEndedInTime = (id: string, timeout: number) =>
  new TimeoutError(`Run "${id}" did not end within ${formatDuration(timeout)}. It goes on.`);

export const stoppedWaiting = (id: string, why: string) =>
  new CancelledError(`Stopped waiting for run "${id}", because ${why}. The run is stored, and goes on.`);

/** Waits for runs to end: by the back end's `watch` if it has one, and otherwise by polling with back-off. */
export class Results {
  private readonly interrupts = new TurnoverMap<(why: string) => void, true>();

  /** Why no wait may go beyond its first look at the run. */
  refusal?: string;

  constructor(
    private readonly deps: Deps,
    private readonly codec: Codec,
  ) {}

  /**
   * `start` says which run with this id is meant. It is called once the watch is in place, so a run that it creates
   * needn't be read before there is news.
   */
  async wait(id: string, options: ResultOptions, start?: () => Promise<StartedRun>): Promise<unknown> {
    const { backend, clock } = this.deps;
    const timeout = checkResultOptions(options);
    const { abortSignal, waitIfBlocked } = options;
    let hasNews = false;
    let news: Change | undefined;
    let giveUp: Error | undefined;
    let resume: (() => void) | undefined;
    const notify = (error?: Error) => {
      hasNews = true;
      giveUp ??= error;
      resume?.();
    };
    const nextNews = () =>
      new Promise<void>((resolve) => {
        resume = resolve;
        if (hasNews || giveUp) resolve();
      });
    const interrupt = (why: string) => notify(stoppedWaiting(id, why));
    const onAbort = () => interrupt("its abortSignal fired");
    this.interrupts.set(interrupt, true);
    abortSignal?.addEventListener("abort", onAbort);
    if (abortSignal?.aborted) onAbort();
    if (this.refusal) interrupt(this.refusal);
    const stopTimeout =
      timeout < FOREVER ? clock.setTimer(timeout, () => notify(notEndedInTime(id, timeout))) : undefined;
    let stopPoll: (() => void) | undefined;
    let stopWatch: (() => void) | undefined;
    try {
      stopWatch = backend.watch?.(id, (change) => {
        news = change?.entry.slot === change?.run.head.verdictSlot ? change : undefined;
        notify();
      });
      const started = await start?.();
      // That may have been of an earlier run with this id.
      news = undefined;
      const instance = instanceOf(options);
      const isMeant = ({ incarnation }: RunRecord) =>
        started
          ? incarnation === started.incarnation
          : instance === undefined || instanceName(incarnation) === instance;
      if (started?.created && stopWatch) await nextNews();
      for (let delay = 10; ; delay = Math.min(delay * 1.3, 1000)) {
        const reading = this.look(id, isMeant, news, waitIfBlocked);
        hasNews = false;
        news = undefined;
        const verdict = await reading;
        if (verdict === undefined) throw noSuchRun(id);
        if (typeof verdict === "object") return verdict.output;
        stopPoll?.();
        if ((!stopWatch || verdict === "tidying") && !giveUp) stopPoll = clock.setTimer(delay, () => notify());
        await nextNews();
        if (giveUp) throw giveUp;
      }
    } finally {
      for (const stop of [stopTimeout, stopPoll, stopWatch]) stop?.();
      abortSignal?.removeEventListener("abort", onAbort);
      this.interrupts.delete(interrupt);
    }
  }

  /** Rejects every wait, and resolves once none of them will touch the back end again. */
  async close(): Promise<void> {
    // A run that ended just now still gives its result.
    await new Promise((resolve) => setImmediate(resolve));
    for (const interrupt of this.interrupts.keys()) interrupt("the client was closed");
  }

  private look(id: string, isMeant: (run: RunRecord) => boolean, news: Change | undefined, waitIfBlocked?: boolean) {
    if (news && isMeant(news.run)) return this.verdictOf(news.run, waitIfBlocked, news.entry);
    return readThrough(this.deps.backend, id, async (run) => {
      if (isMeant(run)) return this.verdictOf(run, waitIfBlocked);
      throw new ConflictError(`Run "${id}" has ended and been replaced by another with its id, so its result is gone.`);
    });
  }

  private async verdictOf(run: RunRecord, waitIfBlocked = false, entry?: Entry) {
    const { status, verdictSlot = 0 } = run.head;
    if (!hasEnded(status) && (status !== "blocked" || waitIfBlocked)) return "open";
    // Given a moment, the run's children are started or cancelled by the time its caller looks for them.
    const age = this.deps.clock.now() - run.head.updatedAt;
    if (run.head.untidy && hasEnded(status) && age >= 0 && age < TIDY_PATIENCE) return "tidying";
    const [verdict] = entry ? [entry] : await this.deps.backend.readLog(run, verdictSlot, 1);
    const event = eventIn(verdict, "ended", "blocked");
    if (!event) return undefined;
    if (event.type === "blocked") throw new RunBlockedError(run.id, event.problem);
    if (event.status !== "completed") throw new RunFailedError(run.id, event.status, toError(event.error, this.codec));
    return { output: this.codec.decode(event.output) };
  }
}
