import { forEachLimited } from "../base/concurrency.js";
import { isThenable } from "../base/eventually.js";
import type { Problem } from "../base/problem.js";
import type { Event } from "../history/events.js";
import type { Result, Task } from "../history/messages.js";
import type { RunRef } from "../history/run.js";
import { refOf } from "../history/run.js";
import { needsTurn, recordOf } from "../replay/head.js";
import { ReplayAgain, ReplayComparison } from "../replay/input-changes.js";
import type { Attempted, Call } from "../replay/open-calls.js";
import {
  Blocked,
  crashesWorkers,
  isSameProblem,
  missingBuild,
  notDurable,
  tooLargeToReplay,
} from "../replay/problems.js";
import type { Results } from "../replay/results.js";
import type { RunState } from "../replay/state.js";
import { Turn } from "../replay/turn.js";
import { startChild } from "../store/children.js";
import { sendAll } from "../store/sends.js";
import { tidy } from "../store/tidy.js";
import { finishErasing } from "../store/writes.js";
import { announce } from "./announce.js";
import type { Attempts, Reservation } from "./attempts.js";
import type { Builds } from "./builds.js";
import type { CachedRun, RunCache, TurnTrigger } from "./cache.js";
import { checkUp, dueOf, type Findings, FOLLOW_UP, isCheckOverdue, readTasksWithin, taskOf } from "./check-up.js";
import { Claims } from "./claims.js";
import { commit, resends } from "./commit.js";
import type { WorkerDeps } from "./deps.js";
import { probationFor } from "./probation.js";
import { Solitude } from "./solitude.js";

/** What a turn needs of the worker that takes it. */
export interface ActiveRun {
  readonly run: RunRef;
  isRunningHere(task: number): boolean;
  runHere(task: Task, reservation: Reservation): void;
  onStray(): void;
}

/** What the tries at one turn have learnt. */
interface Tries {
  readonly active: ActiveRun;
  readonly trigger: TurnTrigger;
  readonly replays: ReplayComparison;
  /** How many of them lost their slot. */
  losses: number;
  /** Why the code blocked, and the slot as of which it did. */
  blocked?: { slot: number; problem: Problem };
}

/** One try at a turn. */
interface Try extends CachedRun {
  /** With the code of the run's build. */
  deps: WorkerDeps;
  claims: Claims;
  /** Set if the turn is to run no code, for this reason. */
  problem?: Problem;
}

/** How long a turn that is taken alone waits for the others' code, and they for it. */
const PATIENCE = 30_000;

/** Read, decide, commit, and only then act. */
export class TurnRunner {
  private readonly solitude: Solitude;

  constructor(
    private readonly deps: WorkerDeps,
    private readonly cache: RunCache,
    private readonly attempts: Attempts,
    private readonly builds: Builds,
  ) {
    this.solitude = new Solitude(deps.clock, PATIENCE);
  }

  /** Gives true if the run needs another turn at once. */
  async take(active: ActiveRun, trigger: TurnTrigger): Promise<boolean> {
    const tries: Tries = { active, trigger, replays: new ReplayComparison(), losses: 0 };
    for (; ; trigger.mayBeBehind = true) {
      const claims = new Claims(this.attempts);
      let slot = -1;
      try {
        const taken = this.cache.take(active.run, trigger);
        const cached = isThenable(taken) ? await taken : taken;
        if (!cached) return await this.finishErasing(active.run, trigger);
        const { state, execution } = cached;
        slot = state.last.slot;
        if (!this.builds.canRun(state.build)) return await this.passOn(state, trigger);
        const finding = this.builds.depsFor(state.build);
        const deps = isThenable(finding) ? await finding : finding;
        const problem = deps ? knownProblem(state, tries) : missingBuild(state.build as string);
        const again = await this.tryTurn({ state, execution, deps: deps ?? this.deps, claims, problem }, tries);
        if (again !== undefined) return again;
        tries.losses++;
        trigger.first = undefined;
      } catch (error) {
        // What the code did before it blocked must not be stored, so the turn starts over without it.
        if (error instanceof Blocked) tries.blocked = { slot: error.slot ?? slot, problem: error.problem };
        else if (!(error instanceof ReplayAgain)) throw error;
      } finally {
        this.cache.release(active.run);
        claims.release();
      }
    }
  }

  /** Undefined if another writer won the slot. */
  private tryTurn(attempt: Try, tries: Tries): Promise<boolean | undefined> {
    const { state, deps, execution } = attempt;
    const { check, finished, results } = tries.trigger;
    // Most turns only give a result to code that is in memory, and need nothing before that.
    const isPlain =
      execution && state.phase.name === "active" && !state.untidy && !state.blocked && !check && !finished;
    return isPlain && !isCheckOverdue(deps, state, results)
      ? this.decide(attempt, tries, results, undefined, false)
      : this.prepareAndDecide(attempt, tries);
  }

  private async prepareAndDecide(attempt: Try, tries: Tries): Promise<boolean | undefined> {
    const { state, deps } = attempt;
    const { trigger, active } = tries;
    if (state.untidy) {
      this.abortDropped(state);
      await tidy(deps, state, deps.registry);
      if (state.calls.tickets?.debts.size) await this.readAdmissions(state);
    }
    const check = trigger.check || state.blocked !== undefined || isCheckOverdue(deps, state, trigger.results);
    const results = trigger.finished || check ? await this.readResults(state, trigger) : trigger.results;
    const findings = check ? await checkUp(deps, state, results, active.isRunningHere) : undefined;
    trigger.hasMore ||= findings?.hasMore;
    const decide = (isAlone = false) => this.decide(attempt, tries, results, findings, isAlone);

    const asking = this.builds.newerBuildFor(state);
    const build = asking && (await asking);
    if (build)
      return (await this.storeAhead(attempt, { type: "codeSet", build }))
        ? this.passOn(state, trigger, true)
        : undefined;

    const probation = attempt.execution || attempt.problem ? undefined : probationFor(deps, state, results);
    if (probation === "crashes") attempt.problem = crashesWorkers();
    if (probation === undefined || probation === "crashes") return decide();
    const isAlone = probation.crashes > 0;
    const onProbation = async () => {
      if (!(await this.storeAhead(attempt, probation))) return undefined;
      trigger.first = undefined;
      return decide(isAlone);
    };
    return isAlone ? this.solitude.suspect(onProbation, true) : onProbation();
  }

  private async decide(attempt: Try, tries: Tries, results: Results, findings: Findings | undefined, isAlone: boolean) {
    const { state, deps, claims, problem } = attempt;
    const { active, trigger } = tries;
    const previous = state.stored?.slot === state.last.slot ? state.stored : recordOf(state);
    const { untidy, blocked, probation } = state;
    const endedByForce = state.owesOutcome && state.phase.name === "ended" && "forced" in state.phase.event;
    const dueIfBlocked = blocked && dueOf(deps, state, findings?.nextLapse);
    if (!isAlone) while (this.solitude.gate) await this.solitude.gate;

    const turn = new Turn(state, attempt.execution, {
      registry: deps.registry,
      now: deps.clock.now(),
      random: deps.random,
      losses: tries.losses,
      hooks: { onStray: active.onStray },
      onChangedInputs: (changes) => tries.replays.compare(changes),
      claim: (call, activity) => claims.claim(deps, state, results, call, activity),
    });
    if (untidy) turn.record({ type: "tidied" });
    if (probation) turn.record({ type: "probationEnded" });
    for (const { id } of findings?.begun ?? []) turn.record({ type: "begun", call: id });
    this.solitude.enter();
    try {
      await (problem ? turn.block(results, problem) : turn.take(results));
    } catch (error) {
      if (!(error instanceof Blocked)) throw error;
      error.slot = previous.slot;
      if (!isSameProblem(blocked?.problem, error.problem) || untidy || probation || results.size > 0) throw error;
      if (trigger.check) await deps.backend.settle(previous, dueIfBlocked, resends(deps, state, findings));
      return false;
    } finally {
      this.solitude.leave();
    }

    const { entry } = turn;
    if (entry && !(await commit(deps, turn, previous, findings))) return undefined;
    if (!entry && findings)
      await deps.backend.settle(previous, dueOf(deps, state, findings.nextLapse), resends(deps, state, findings));
    this.abortDropped(turn.state);
    announce(deps, turn, endedByForce);
    const { children, sends } = this.startAttempts(active, turn, claims.reserved);
    trigger.hasPutOff = claims.isPoolFull;
    if (!turn.isOutOfOrder) this.cache.put(turn);
    if (children.length > 0) await forEachLimited(children, ([call, task]) => startChild(deps, turn.state, call, task));
    // After the children, since a signal may be for one of them.
    if (sends.length > 0) await sendAll(deps, deps.registry, state.run, sends);
    // A turn that may run no code can do nothing about a call that is ready.
    return problem ? turn.state.untidy : needsTurn(turn.state, deps.clock.now(), claims.isPoolFull);
  }

  /** Stores one event as an entry of its own, before the turn. Gives false if another writer won the slot. */
  private async storeAhead({ state, deps }: Try, event: Event): Promise<boolean> {
    const previous = recordOf(state);
    const at = Math.max(deps.clock.now(), state.last.at);
    const entry = { slot: previous.slot + 1, at, events: [event] };
    state.applyEntry(entry);
    return deps.backend.append({ previous, run: recordOf(state), entry, due: at + FOLLOW_UP, messages: [] });
  }

  /** The run is pinned to a build that only other workers have. */
  private async passOn(state: RunState, { results, check }: TurnTrigger, isNew = false): Promise<false> {
    const { backend } = this.deps;
    const run = refOf(state.run);
    // Attempts that began here before the run was moved. A task's record keeps a result until a turn takes it.
    for (const [task, result] of results) await backend.updateTask(run, task, { type: "finish", result });
    // A check-up came from the due time, and comes again by itself.
    if (isNew || !check) await backend.settle(recordOf(state), this.deps.clock.now(), []);
    return false;
  }

  /** Tidying has often just admitted the run's own tickets. Anything else that is new costs this turn its slot. */
  private async readAdmissions(state: RunState): Promise<void> {
    const isOwn = (event: Event) =>
      event.type === "admitted" && state.calls.tickets?.held.get(event.ticket.call)?.ticket.id === event.ticket.id;
    for (const entry of await this.deps.backend.readLog(state.run, state.last.slot + 1, undefined, 2 ** 20)) {
      if (entry.ran !== undefined || !entry.events.every(isOwn)) return;
      state.applyEntry(entry);
    }
  }

  private abortDropped({ run, dropped }: RunState): void {
    for (const { task } of dropped) this.attempts.revoke(run, task);
  }

  private async readResults(state: RunState, trigger: TurnTrigger): Promise<Map<number, Result>> {
    const { results, finished = [] } = trigger;
    const all = new Map(results);
    const tasks = [...finished].filter((task) => state.calls.outstanding.has(task));
    const { records, isCutShort } = await readTasksWithin(this.deps.backend, state.run, tasks);
    for (const { task, result } of records.values()) if (result) all.set(task, result);
    trigger.hasMore = isCutShort;
    return all;
  }

  /** Starts the attempts that the turn claimed, and gives the children and signals that it dispatched. */
  private startAttempts(active: ActiveRun, { state, dispatched }: Turn, reserved: Map<Call, Reservation>) {
    const children: [Call<"child">, number][] = [];
    const sends: [Call<"send">, number][] = [];
    for (const call of dispatched) {
      const reservation = reserved.get(call);
      if (!call.dispatched) continue;
      switch (call.called.kind) {
        case "child":
          children.push([call as Call<"child">, call.dispatched.task]);
          break;
        case "send":
          sends.push([call as Call<"send">, call.dispatched.task]);
          break;
        case "activity":
        case "step":
          if (!reservation) break;
          reserved.delete(call);
          active.runHere(taskOf(reservation.deps, state, call as Attempted, call.dispatched), reservation);
          break;
        default:
          // These only wait, so they are never dispatched.
          call.called.kind satisfies "sleep" | "signal" | "update" | "callback" | "approval";
      }
    }
    return { children, sends };
  }

  /** A run that is marked as deleted keeps its due time until someone has erased it. */
  private async finishErasing(run: RunRef, { check }: TurnTrigger): Promise<false> {
    const stored = check ? await this.deps.backend.getRun(run.id) : undefined;
    if (stored?.head.deleted) await finishErasing(this.deps, stored);
    return false;
  }
}

function knownProblem(state: RunState, { blocked, trigger }: Tries): Problem | undefined {
  if (state.isOutline) return tooLargeToReplay();
  if (blocked?.slot === state.last.slot) return blocked.problem;
  return trigger.strayed && state.phase.name === "active" && !state.blocked ? notDurable() : undefined;
}
