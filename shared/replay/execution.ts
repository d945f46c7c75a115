import { CancelledError, NonRetryableError } from "../base/errors.js";
import { andThen } from "../base/eventually.js";
import { MAX_CALLS } from "../base/limits.js";
import type { WriteLog } from "../base/log.js";
import { currentScope, within } from "../base/scope.js";
import type { Began, CallRequest, RunEvent, Signalled, Tags } from "../history/events.js";
import { type Failure, toError, toFailure, withoutEngineStack } from "../history/failure.js";
import { bytesOf } from "../history/sizes.js";
import type { Codec, Encoded } from "../history/values.js";
import type { AnyActivity } from "../sdk/activity.js";
import { markAsBug } from "../sdk/bugs.js";
import type { Abortable } from "../sdk/contexts.js";
import type { Registry } from "../sdk/registry.js";
import { type Parsed, parseInput, type Schema } from "../sdk/schema.js";
import type { AnyWorkflow } from "../sdk/workflow.js";
import { TurnBudget } from "./budget.js";
import type { RequestOf } from "./calls/call-type.js";
import { checked } from "./calls/common.js";
import { typeOf } from "./calls/index.js";
import { stepActivity } from "./calls/step.js";
import type { Command } from "./commands.js";
import { asInOrigin, isSameCall, isStrict, mayDisagree } from "./compatibility.js";
import { Continuation, createContext } from "./context.js";
import type { Compensated } from "./ending.js";
import { cancelledError, type Ending, FailureTracker } from "./ending.js";
import { InputChanges, type InputRule } from "./input-changes.js";
import { Lifecycle, type RunningCode } from "./lifecycle.js";
import { type Call, isRerun } from "./open-calls.js";
import { recordParsed, restoreParsed } from "./parsed-input.js";
import { type Given, type Pending, PendingCalls } from "./pending.js";
import { Blocked, mismatch, notDurable, refusedInput, wrongCall } from "./problems.js";
import { incomingUpdate, receive } from "./receiving.js";
import type { CallOutcome, WorkflowEvent } from "./replay-queue.js";
import type { RunState } from "./state.js";
import { slipIn } from "./step-variables.js";
import { stepThrough } from "./stepping.js";
import { Surroundings, WorkflowScope } from "./workflow-scope.js";

export interface ExecutionHooks {
  /** Overrides what the run's format and the app call for. */
  inputRule?: InputRule;
  /** The code acted between turns, so it awaited something that is not durable. */
  onStray?(): void;
  /** The handler is done. Compensations, if any, come next. */
  onEnding?(ending: Ending): void;
  /** The code is making a call that history doesn't have yet. This is called from within that code. */
  onNewCall?(request: CallRequest, given: Given): void;
  /** The code made a call that history has, and it matches. */
  onMatch?(position: number, recorded: Call, request: CallRequest, given: Given): void;
  /** A wait's schema has refused the payload. This may give the wait another, so that the run doesn't block. */
  replaceUnfit?(signal: Signalled): { value: unknown; parsed?: undefined } | undefined;
}

const setsState = (command: Command) => command.type === "note" && command.event.type === "stateSet";

const never = () => new Promise<never>(() => {});

/**
 * A workflow's function, suspended on promises that only history settles. It takes events from the run's replay queue
 * one at a time, lets the code go quiet between two, and checks each call against the one recorded.
 */
export class Execution implements RunningCode {
  /** The answer that `ctx.patched` gave for each id. */
  readonly patches = new Map<string, boolean>();
  readonly commands: Command[] = [];
  readonly codec: Codec;
  readonly budget = new TurnBudget((problem) => this.life.block(problem));
  readonly inputChanges: InputChanges;
  position = 0;
  encodedHeaders?: Encoded;
  tags?: Tags;
  /** What the `began` event should keep of the input, once that is prepared. */
  parsedInput: Began["parsed"];

  private readonly pending = new PendingCalls((calls) => this.mayAct() && this.abandon(calls, calledOff()));
  private input: unknown;
  private readonly life: Lifecycle;
  private readonly surroundings: Surroundings;
  private readonly scope: WorkflowScope;
  /** Whether the code is being given an event, and whether an earlier turn has given it that one before. */
  private delivery: "none" | "live" | "replayed" = "none";
  private failures?: FailureTracker;
  private hasSteps = false;

  constructor(
    readonly workflow: AnyWorkflow,
    private readonly state: RunState,
    private readonly registry: Registry,
    private readonly hooks: ExecutionHooks = {},
  ) {
    this.surroundings = new Surroundings(state, (problem) => this.life.block(problem));
    this.scope = new WorkflowScope(this.surroundings);
    this.life = new Lifecycle(state, this.surroundings, this);
    this.codec = registry.codec.with({ format: state.format, warn: (message) => this.log("warn", message) });
    const rule = isStrict(state, registry) ? "strict" : state.format > 1 ? "shifts" : "none";
    this.inputChanges = new InputChanges(hooks.inputRule ?? rule);
    this.encodedHeaders = state.started.headers;
    this.tags = state.started.tags;
  }

  private get phase() {
    return this.life.phase;
  }

  /** How the code has ended, once its compensations have too. */
  get ending(): Ending | undefined {
    return this.phase.name === "ended" ? this.phase.ending : undefined;
  }

  get compensated(): Compensated | undefined {
    return this.phase.name === "ended" ? this.phase.compensated : undefined;
  }

  /** Parses the run's input, which has to be done before the first event. */
  async prepare(): Promise<Parsed> {
    const { codec, state } = this;
    const { input } = state.started;
    const settings = this.workflow["~settings"];
    const parse = () => parseInput(settings, codec.decode(input));
    let parsed: Parsed | Promise<Parsed> | undefined;
    // In scope, so that a default such as `new Date()` repeats. An async schema may need real I/O, so it can't be.
    if (settings.input) {
      await stepThrough(new WorkflowScope(this.surroundings, "input:"), () => {
        if (parsed) return false;
        parsed = parse();
        return true;
      });
    }
    const result = parsed && "ok" in parsed ? parsed : await (settings.input ? parse() : within(this.scope, parse));
    if (!result.ok) return result;
    this.input = result.value;
    if (state.format === 1) return result;
    if (!state.began) {
      if (settings.input) this.parsedInput = recordParsed(result, input, codec);
      return result;
    }
    const restored = restoreParsed(result, input, state.began, codec);
    if (restored.ok) this.input = restored.value;
    return restored;
  }

  /** Delivers every event that the replay queue has. Throws `Blocked` if the code doesn't fit. */
  async catchUp(): Promise<void> {
    const { replayQueue } = this.state;
    if (replayQueue.hasEvents) await stepThrough(this.scope, () => this.step());
    this.delivery = "none";
    if (this.isStuck()) this.life.block(notDurable());
    const shift = this.inputChanges.findShift();
    if (shift) this.life.block(shift);
    if (this.position < replayQueue.callCount) this.fallShort();
    if (this.phase.name === "blocked") throw new Blocked(this.phase.problem);
  }

  /** History now has the call, under this id. */
  bind(pending: Pending, id: number): void {
    this.pending.bind(pending, id);
    this.state.replayQueue.takeCall(pending.position);
  }

  /** The signals that no wait has taken. */
  untaken(): Signalled[] {
    return this.pending.mailbox.untaken();
  }

  /** The open step with this id, as an activity. */
  stepOf(id: number): AnyActivity | undefined {
    const { request, given } = this.pending.get(id) ?? {};
    return request?.kind === "step" && given?.fn ? stepActivity(request, given.fn, given.retryIf) : undefined;
  }

  /** The schema of the open callback with this id. */
  schemaOf(id: number): Schema | undefined {
    return this.pending.get(id)?.given.schema;
  }

  // What `ctx` calls.

  /** A step's function runs outside the workflow's scope, and not on replay, so it mustn't act as the workflow. */
  outsideSteps(): this {
    if (!this.hasSteps || currentScope() !== undefined) return this;
    throw new NonRetryableError(
      "The workflow's ctx can't be used inside ctx.step. Use the ctx that the step's function is given, or return a value and act on it in the workflow.",
    );
  }

  /** How many cancels and faults the code has been given. */
  get interruptions(): number {
    return this.phase.interruption?.count ?? 0;
  }

  setTags(tags: Tags | undefined): void {
    this.note({ type: "tagsSet", tags: tags ?? {} });
    this.tags = tags;
  }

  emit(chunk: Encoded): void {
    if (!this.outsideSteps().mayAct() || this.delivery !== "live") return;
    this.budget.noteBytes(bytesOf(chunk) + 20);
    this.commands.push({ type: "emit", chunk });
  }

  setHeaders(headers: Encoded): void {
    if (this.outsideSteps().mayAct()) this.encodedHeaders = headers;
  }

  readonly log: WriteLog = (level, message, fields) => {
    if (this.delivery === "live") this.commands.push({ type: "log", line: [level, message, { ...fields }] });
  };

  /** Records an event that takes no position, unless this is a replay. */
  note(event: RunEvent): void {
    if (!this.outsideSteps().mayAct() || this.delivery !== "live") return;
    // Only the last state counts.
    const earlier = event.type === "stateSet" ? this.commands.findLastIndex(setsState) : -1;
    if (earlier >= 0) this.commands.splice(earlier, 1);
    this.commands.push({ type: "note", event });
  }

  continueAsNew(input: Encoded): Continuation {
    this.outsideSteps();
    if (this.phase.name === "running") this.phase.owesContinuation = true;
    return new Continuation(input);
  }

  compensate(undo: () => unknown): void {
    if (this.outsideSteps().mayAct()) this.life.compensations.push(undo);
  }

  patched(id: string): boolean {
    let answer = this.outsideSteps().patches.get(id);
    if (answer === undefined) {
      const isMarked = this.state.patches?.has(id) === true;
      answer = isMarked || this.delivery === "live";
      if (!isMarked) this.note({ type: "patched", id });
      this.patches.set(id, answer);
    }
    return answer;
  }

  /** Makes a call. One whose arguments `describe` refuses takes no position. */
  call<T>(options: Abortable, given: Given, describe: () => CallRequest): Promise<T> {
    this.outsideSteps();
    const isCompensating = this.phase.name === "compensating";
    // Other branches of the handler mustn't go forward while it is being undone.
    if (!this.mayAct() || (isCompensating && currentScope() === this.scope)) return never();
    return new Promise<T>((resolve, reject) => {
      const request = this.describe(options, describe);
      const { abortSignal } = options;
      // Compensations have as much room again, beyond the limit on calls.
      if (this.position >= (isCompensating ? 2 : 1) * MAX_CALLS) return this.life.overflow();
      // Code that took the run's timeout for a wait's own would otherwise go on for ever.
      const { interruption } = this.phase;
      if (interruption?.hasFaulted && !isCompensating && !typeOf(request).isDispatched)
        return this.life.finish(interruption.ending);
      const pending: Pending = { position: this.position, request, abortSignal, given, resolve, reject };
      this.pending.add(pending);
      this.life.hasChildren ||= request.kind === "child";
      if (request.kind === "step") this.noteStep(request, given);
      this.position++;
      this.match(pending);
      if (!given.addresses) return;
      const signal = this.pending.mailbox.takeSignal(given.addresses);
      if (signal) this.giveSignal(pending, signal);
      else this.pending.mailbox.addWait(given.addresses, pending);
    });
  }

  private noteStep({ name, key, code, atMostOnce }: RequestOf<"step">, { fn }: Given): void {
    this.hasSteps = true;
    if (atMostOnce && key === undefined) this.failures?.noteUnrepeatableStep();
    const slip = this.delivery === "live" && fn && slipIn(this.workflow, code, fn, this.pending.all.size === 1);
    if (slip) this.log("warn", `Step "${name}" ${slip}`);
  }

  private describe(options: Abortable, describe: () => CallRequest): CallRequest {
    try {
      const request = checked(describe);
      if (options.abortSignal?.aborted) throw calledOff();
      return request;
    } catch (error) {
      if (this.delivery === "live") this.budget.noteRefusal(error);
      throw error;
    }
  }

  // Checking the code against history.

  mayAct(): boolean {
    const { phase } = this;
    if (phase.name === "ended" || phase.name === "blocked") return false;
    const scope = currentScope();
    const isOwn = scope === this.scope || (phase.name === "compensating" && scope === phase.scope);
    // Its own code can also be woken by another run's, through something that they share.
    if (isOwn && (this.delivery !== "none" || this.state.format === 1)) return true;
    this.life.block(notDurable());
    // During a delivery the turn itself meets the block. To ask for another would replay the run without end.
    if (this.delivery === "none") this.hooks.onStray?.();
    return false;
  }

  private match(pending: Pending): void {
    const { position, given } = pending;
    const recorded = this.state.replayQueue.takeCall(position);
    if (!recorded) {
      this.hooks.onNewCall?.(pending.request, given);
      this.inputChanges.add(position + 1, pending.request, this.surroundings.time);
      if (this.state.format > 1) this.budget.noteCall(pending.request);
      return void this.commands.push({ type: "call", pending, headers: this.encodedHeaders });
    }
    const { called } = recorded;
    const request = asInOrigin(pending, called, this.state);
    if (!isSameCall(called, request, given.definition, this.registry))
      return void this.life.block(wrongCall(position, called, request));
    this.bind(pending, recorded.id);
    if (recorded.taken) pending.taken = recorded.taken;
    if (recorded.reopened) this.commands.push({ type: "renew", call: recorded, pending });
    else {
      const change = this.inputChanges.compare(position + 1, called, request, this.surroundings.time);
      if (change) this.life.block(change);
    }
    within(undefined, () => this.hooks.onMatch?.(position, recorded, request, given));
  }

  /** Whether the code waits for something, and it is nothing that history could bring. */
  private isStuck(): boolean {
    return this.pending.all.size === 0 && this.life.needsOpenCall;
  }

  /** History has a call at the present position, and the code isn't going to make it. */
  fallShort(ending = this.ending): void {
    if (!ending && this.isStuck()) this.life.block(notDurable());
    const thrown = ending?.type === "failed" && toFailure(ending.error);
    const now = thrown ? `throws ${thrown.name} (${thrown.message})` : ending ? "ends" : "waits for something else";
    const recorded = this.state.replayQueue.takeCall(this.position)?.called;
    this.life.block(mismatch(this.position, recorded, `the code now ${now} before it gets there`));
  }

  // Giving the code its events.

  /** The code is quiet. Gives it the next event, if there is one. */
  private step(): boolean {
    if (this.surroundings.hasRejections) this.logUnhandled();
    const next = this.phase.name === "blocked" ? undefined : this.state.replayQueue.takeEvent();
    if (!next) return false;
    this.surroundings.time = Math.max(this.surroundings.time, next.at);
    this.delivery = next.replayed ? "replayed" : "live";
    this.deliver(next.event);
    return true;
  }

  /** Not while work is under way: code often starts several calls, and only then awaits them one by one. */
  private logUnhandled(): void {
    if (!this.ending) for (const { request } of this.pending.all) if (typeOf(request).isDispatched) return;
    const ending = this.phase.interruption?.ending;
    for (const error of this.surroundings.takeUnhandled()) {
      // The run's timeout rejects every open call, and is reported as the run's own error.
      if (ending && "error" in ending && error === ending.error) continue;
      const { name, message, stack } = toFailure(error);
      this.log("warn", `The workflow's code has left a rejection unhandled: ${message}`, { error: name, stack });
    }
  }

  private deliver(event: WorkflowEvent): void {
    switch (event.type) {
      case "began":
        this.begin();
        break;
      case "signalled": {
        if (this.state.isUnseen(event)) break;
        const wait = this.ending ? undefined : this.pending.mailbox.waitFor(event);
        if (wait) this.giveSignal(wait, event);
        else this.pending.mailbox.keep(event);
        break;
      }
      case "cancelRequested":
        this.life.interrupt({ type: "cancelled", error: cancelledError(event.reason) });
        break;
      case "faulted":
        this.life.interrupt({
          type: "failed",
          error: toError(event.error),
          culprit: this.failures?.unanswered(this.position),
          fault: true,
        });
        break;
      case "issued":
        if (this.state.replayQueue.hasCall(event.call)) this.fallShort();
        else if (!this.ending) this.pending.get(event.call)?.given.onToken?.(event.token);
        break;
      case "reseeded":
        this.surroundings.streams.reseed(event.seed);
        break;
      case "childrenStopped":
        if (this.phase.name === "compensating") this.phase.onChildrenStopped?.();
        break;
      default:
        this.settle(event);
    }
  }

  private settle(outcome: CallOutcome): void {
    const pending = this.pending.get(outcome.call);
    if (!pending) {
      // Either the code has called it off, or it has yet to make a call whose outcome history already has.
      if (this.state.replayQueue.hasCall(outcome.call)) this.fallShort();
    } else if (outcome.type === "abandoned") {
      this.life.block(mismatch(pending.position, pending.request, "it was called off, which the code no longer does"));
    } else if (!this.ending) {
      this.pending.remove(pending);
      const result = typeOf(pending.request).settle(pending.request, outcome, this.codec);
      if ("value" in result) return void this.fulfil(pending, result.value);
      if (isRefusal(outcome) && mayDisagree(this.state, this.registry))
        markAsBug(result.error, refusedInput(outcome.error.message, pending.position + 1));
      this.failures ??= new FailureTracker();
      this.failures.add(result.error, outcome.call);
      const suspect = {
        call: outcome.call,
        position: this.position,
        inDoubt: "inDoubt" in outcome && !!outcome.inDoubt,
      };
      // Such a call is made because the run is ending, so it isn't why.
      if (!isRerun(pending.request)) this.failures.suspect(suspect, pending.position);
      pending.reject(result.error);
    }
  }

  private giveSignal(pending: Pending, signal: Signalled): void {
    const { name, update } = signal;
    const command: Command = { type: "take", pending, name, update };
    this.pending.remove(pending);
    this.commands.push(command);
    void andThen(receive(pending, signal, this.codec), (parsed) => {
      const received = ("problem" in parsed && this.hooks.replaceUnfit?.(signal)) || parsed;
      if ("problem" in received) return this.life.block(received.problem);
      command.parsed = received.parsed;
      if (update === undefined) return this.fulfil(pending, received.value);
      const output = pending.given.definition?.["~settings"].output;
      const incoming = incomingUpdate(name, received.value, this.codec, (reply) => {
        // Also on a replay: code that has been mended may now reply where it didn't.
        if (this.outsideSteps().mayAct() && !this.state.updates?.get(update)?.reply)
          this.commands.push({ type: "reply", event: { type: "replied", update, name, ...reply() }, output });
      });
      this.fulfil(pending, incoming);
    });
  }

  private fulfil(pending: Pending, value: unknown): void {
    this.failures?.noteSuccess(pending.position);
    pending.resolve(value);
  }

  private abandon(calls: Iterable<Pending>, error: Error): void {
    for (const pending of [...calls]) {
      this.close(pending);
      pending.reject(error);
    }
  }

  private close(pending: Pending): void {
    this.pending.remove(pending);
    this.commands.push({ type: "abandon", pending });
  }

  private begin(): void {
    const { handler } = this.workflow["~settings"];
    const run = async () => handler(this.input, createContext(this, this.state.run.id));
    run().then(
      (value) => this.life.returned(value),
      (error: unknown) => this.life.threw(error, this.failures),
    );
  }

  // What the life cycle calls.

  abandonAll(error: Error): void {
    this.abandon(this.pending.all, error);
  }

  closeWaits(): void {
    for (const pending of this.pending.all) if (!typeOf(pending.request).isDispatched) this.close(pending);
  }

  record(event: RunEvent): void {
    this.commands.push({ type: "note", event });
  }

  onEnding(ending: Ending): void {
    this.hooks.onEnding?.(ending);
  }

  onCompensationFailed(error: Failure): void {
    this.note({ type: "compensationFailed", error });
    this.log("error", `A compensation failed: ${error.message}`);
  }
}

/** The engine refused the call's input, so no attempt or child was begun. */
const isRefusal = (outcome: CallOutcome): outcome is CallOutcome & { type: "failed" } =>
  outcome.type === "failed" && outcome.attempt === undefined && outcome.error.name === "ValidationError";

const calledOff = () => withoutEngineStack(new CancelledError("The call was called off through its abortSignal"));
