import { releaseOf } from "./app.mjs";
import { Callbacks } from "./features/callbacks.mjs";
import { Effects } from "./features/effects.mjs";
import { Limits } from "./features/limits.mjs";
import { MAIL, Sends } from "./features/sends.mjs";
import { Streams } from "./features/streams.mjs";
import { Tags } from "./features/tags.mjs";
import { Updates } from "./features/updates.mjs";
import { judge } from "./model.mjs";

/** Nothing tells a run whose turns on probation were this often cut off by chance from one that ends its worker. */
const CRASHES_TO_BLAME = 3;
const OUTCOMES = new Set(["completed", "failed", "fired", "taken", "decided", "answered", "abandoned"]);

/** A long input is stored as its difference from an earlier one. */
function withWholeInput({ delta, ...called }, story) {
  const base = story.calls.get(delta.call).called.input;
  const pieces = delta.parts.map((part) => (typeof part === "string" ? part : base.slice(part[0], part[0] + part[1])));
  return { ...called, input: pieces.join("") };
}

/** All that storage ever held of one run, and all that was done in its name. */
class Story {
  slot = -1;
  /** The last slot that workflow code has been given. */
  ran = -1;
  events = [];
  calls = new Map();
  /** The call of each task. */
  tasks = new Map();
  dedupeKeys = new Set();
  /** 1 from a call of `client.signal` until its entry is stored. A user makes one such call at a time. */
  signalsAsked = 0;
  /** How many of its turns were taken on probation. */
  probations = 0;
  /** Each build that it has been pinned to. */
  builds = new Set();
  #waiters = [];

  constructor(run, parent) {
    Object.assign(this, { run, parent });
  }

  get hasEnded() {
    return ["completed", "failed", "cancelled"].includes(this.run.head.status);
  }

  /** By its user, or by a parent that has let go of it. */
  mayBeCancelled() {
    const call = this.parent?.calls.get(this.run.parent.call);
    return this.cancelWasAsked || (call?.wasLetGo && !call.called.detached);
  }

  /** The children that it has started and not detached. */
  childrenAmong(stories) {
    const isAttached = ({ run }) => !this.calls.get(run.parent.call).called.detached;
    return [...stories.values()].filter((other) => other.parent === this && isAttached(other));
  }

  /** Whether its parent started it in this history. */
  isOf(history) {
    return this.parent.calls.get(this.run.parent.call).history === history;
  }

  changed() {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  announce() {
    for (const resolve of this.#waiters.splice(0)) resolve();
  }
}

/** Sees each entry as storage takes it, each task as it is sent and each attempt as it begins, and checks them. */
export class Ledger {
  /** By incarnation. */
  stories = new Map();
  effects = new Effects();
  sends = new Sends(this);
  callbacks = new Callbacks(this);
  updates = new Updates(this);
  streams = new Streams(this);
  limits = new Limits(this);
  tags = new Tags(this);
  #byId = new Map();
  #failures = new Map();
  #attempts = 0;

  constructor(sim) {
    this.sim = sim;
  }

  /** The latest run with this id. */
  storyOf(id) {
    return this.#byId.get(id);
  }

  failuresOf(label) {
    return this.#failures.get(label) ?? 0;
  }

  hasCalled(id, label) {
    return label !== undefined && this.storyOf(id).history.called.has(label);
  }

  stored(run, entry) {
    const story = this.stories.get(run.incarnation) ?? this.#open(run);
    const events = entry.events.map(({ type, call, task, status, setback, name }) =>
      [type, name, call, task && `task ${task}`, status ?? setback].filter(Boolean).join(" "),
    );
    this.sim.note(`STORED ${run.id} slot ${entry.slot}: ${events.join(", ")}`);
    this.expect(entry.slot === story.slot + 1, "one writer wins a turn", story, `slot ${entry.slot} was written again`);
    Object.assign(story, { run, slot: entry.slot, ran: entry.ran ?? story.ran });
    const [first] = entry.events;
    if (first?.type === "signalled" && first.name !== MAIL && !first.update) {
      this.expect(story.signalsAsked-- > 0, "one writer wins a turn", story, "one signal was stored twice");
    }
    if (run.head.build) story.builds.add(run.head.build);
    story.isCopying = entry.slot === 0 && entry.events[0].origin !== undefined;
    for (const stored of entry.events) {
      const event = stored.delta ? withWholeInput(stored, story) : stored;
      this.sim.count(`event: ${event.type}`);
      for (const feature of [this.effects, this.sends, this.callbacks, this.updates, this.tags])
        feature.stored(story, event);
      story.events.push(event);
      if (event.call === undefined) this.#onRunEvent(story, event, entry);
      else this.#onCallEvent(story, event, entry);
      this.limits.stored(story, event, entry);
    }
    story.announce();
  }

  taskSent({ run, task, call, input }) {
    const story = this.stories.get(run.incarnation);
    const { called } = story.tasks.get(task) ?? {};
    const isStored = called?.call === call && (called.kind === "step" || called.input === input);
    this.expect(isStored, "commit, then act", story, `task ${task} was sent before its turn was stored`);
  }

  /** Gives what the attempt returns if it succeeds, which no other attempt returns. */
  attemptBegan(step, { runId, idempotencyKey, attempt, headers, lastProgress }, build, isRunning) {
    if (!idempotencyKey) return this.sim.violate("replay calls no step", `${step.label} ran outside any attempt`);
    const [, incarnation, id] = /^(.*)-(\d+)$/.exec(idempotencyKey);
    const story = this.stories.get(incarnation);
    const call = story.calls.get(Number(id));
    const { label, echo, emits: emitted } = step;
    const value = {
      label,
      attempt,
      program: headers.program,
      serial: ++this.#attempts,
      ...(echo && { echo }),
      ...(emitted && { emitted }),
    };
    this.sim.note(`ATTEMPT ${attempt} of ${runId} call ${id} (${label})`);
    const isInPlace = call?.called.kind === "step";
    const isOwn = isInPlace ? call.called.key === label : call?.called.input === JSON.stringify(step);
    const hasTurn = isOwn && call.serials.length < call.dispatches;
    if (!this.expect(hasTurn, "commit, then act", story, `call ${id} ran more often than stored turns asked`)) return;
    this.expect(!call.hasCompleted, "no recorded step runs again", story, `call ${id} ran after its result was stored`);
    call.serials.push(value.serial);
    // `continueAsNew` moves the run to newer code, and with it the calls that the run has left under way.
    const isOwnBuild = call.builds.size === 0 || call.builds.has(build) || call.history.hasContinued;
    this.expect(isOwnBuild, "a pinned run keeps its build", story, `call ${id} ran under ${build}`);
    const isAllowed = !step.activity.startsWith("once") || this.effects.begin(story, call, label);
    this.expect(isAllowed, "at most once", story, `${label} ran again after an attempt whose effect is unknown`);
    this.limits.attemptBegan(story, call, step, isRunning);
    const hasCheckpoint = !call.hasThrown || lastProgress === label;
    this.expect(hasCheckpoint, "an attempt goes on from the last", story, `call ${id} was given ${lastProgress}`);
    return value;
  }

  #open(run) {
    const story = new Story(run, this.stories.get(run.parent?.incarnation));
    const before = this.storyOf(run.id);
    this.expect(
      !before || before.run.head.deleted,
      "one run for an id",
      story,
      "it was created while its id was taken",
    );
    this.sim.count("run");
    this.stories.set(run.incarnation, story);
    this.#byId.set(run.id, story);
    return story;
  }

  #onRunEvent(story, event, { slot, at }) {
    const { history } = story;
    switch (event.type) {
      case "started": {
        const program = JSON.parse(event.input);
        story.program ??= program;
        story.startAt ??= event.startAt;
        story.startedAfresh ||= history !== undefined && !history.hasContinued;
        story.history = { program, called: new Set(), completed: new Set(), settled: new Set(), inputs: new Set() };
        break;
      }
      case "began":
        story.version = event.version;
        this.expect(!(at < story.startAt), "no timer fires early", story, "it began before its start time");
        break;
      case "signalled": {
        const key = event.dedupeKey ?? event.update;
        if (!story.dedupeKeys.has(key)) story.signalSlot = slot;
        if (key) story.dedupeKeys.add(key);
        break;
      }
      case "cancelRequested":
      case "faulted":
        story.isCancelling ||= event.type === "cancelRequested";
        history.completedUninterrupted ??= new Set(history.completed);
        break;
      case "codeSet":
        story.version = event.version ?? story.version;
        // A task that was lost is sent again for the build that the run has been moved to.
        for (const { builds } of story.calls.values()) if (builds.size > 0) builds.add(event.build);
        break;
      case "stoppingChildren":
        for (const call of story.calls.values()) call.wasLetGo ||= !call.outcome;
        break;
      case "childrenStopped": {
        const open = story.childrenAmong(this.stories).find((child) => !child.hasEnded && child.isOf(history));
        this.expect(!open, "children end first", story, `it compensates while ${open?.run.id} is open`);
        break;
      }
      case "blocked": {
        if (story.run.head.crashed) {
          const what = `it was blamed for ${story.probations} crashes`;
          this.expect(story.probations >= CRASHES_TO_BLAME, "fitting code never blocks", story, what);
          break;
        }
        const { build } = story.run.head;
        const mayBlock = !build || releaseOf(build).flaw;
        this.expect(mayBlock, "a pinned run keeps its build", story, `it blocked under ${build}: ${event.problem.now}`);
        break;
      }
      case "probationBegan":
        story.probations++;
        break;
      case "compensationFailed":
        history.isHalfUndone = true;
        break;
      case "retryScheduled":
        this.expect(
          !history.isHalfUndone,
          "the result is the model's",
          story,
          "it retries after a failed compensation",
        );
        break;
      case "reopened":
        history.completedUninterrupted = undefined;
        // The calls after the reopened one have lost their places, so nothing would stop code that ends before them.
        history.called.clear();
        // A call that the run had given up begins anew.
        for (const call of story.calls.values()) call.outcome = call.notBefore = undefined;
        break;
      case "ended": {
        const wrong = judge(story, event, at);
        this.expect(!wrong, "the result is the model's", story, wrong);
        Object.assign(story, { ended: event, isCancelling: false });
        break;
      }
    }
    story.wasRetried ||= event.type === "retryScheduled" || event.type === "retryRequested";
    if (event.type === "continued") history.hasContinued = true;
    if (["continued", "retryScheduled", "ended"].includes(event.type)) {
      for (const call of story.calls.values()) call.wasLetGo ||= !call.outcome;
    }
  }

  #onCallEvent(story, event, { at }) {
    const { type, call: id } = event;
    if (type === "called" && !story.calls.has(id)) {
      story.calls.set(id, { called: event, history: story.history, dispatches: 0, serials: [], builds: new Set() });
      const isKept = event.kind !== "activity" || !story.history.inputs.has(event.input);
      this.expect(isKept, "no recorded step runs again", story, `call ${id} repeats a completed step`);
      story.history.called.add(event.key);
    }
    const call = story.calls.get(id);
    if (!this.expect(call, "one writer wins a turn", story, `call ${id} comes from a turn that was never stored`))
      return;
    const { called, history } = call;
    // A retried run takes over a call that it had made before, and keeps only a result.
    if (type === "called") Object.assign(call, { outcome: undefined, hasThrown: false });
    if (type === "retrying" && ["Flake", "RetryAfterError"].includes(event.error?.name)) call.hasThrown = true;
    if (type === "retrying" && event.error?.name === "RetryAfterError") {
      const { retryAfter } = called.kind === "activity" ? JSON.parse(called.input) : {};
      call.notBefore = event.startedAt + retryAfter;
    }
    if (type === "dispatched" && !story.tasks.has(event.task)) {
      this.expect(!(at < call.notBefore), "no timer fires early", story, `call ${id} was retried sooner than it asked`);
      this.expect(!call.hasCompleted, "no recorded step runs again", story, `call ${id} was dispatched once completed`);
      story.tasks.set(event.task, call);
      call.dispatches++;
      if (story.run.head.build) call.builds.add(story.run.head.build);
    }
    if (!OUTCOMES.has(type)) return;
    this.expect(!call.outcome && !call.hasCompleted, "one outcome per call", story, `call ${id} ${type} as well`);
    call.outcome = type;
    call.wasLetGo ||= type === "abandoned";
    if (type !== "abandoned") history.settled.add(called.key);
    if (type === "failed" && called.kind === "child") this.#childFailed(story, id, event.error);
    if (type === "failed") this.#failures.set(called.key, this.failuresOf(called.key) + 1);
    if (type !== "completed") return;
    call.hasCompleted = true;
    if (called.kind !== "activity" && called.kind !== "step") return;
    history.completed.add(called.key);
    if (called.kind === "activity" && !JSON.parse(called.input).isPolled) history.inputs.add(called.input);
    call.result = JSON.parse(event.value);
    const { serial, attempt } = call.result;
    const isOwn = (story.isCopying || call.serials.includes(serial)) && attempt === event.attempt;
    this.expect(isOwn, "one outcome per call", story, `call ${id} took the result of another attempt`);
  }

  #childFailed(story, call, { message }) {
    const child = story.childrenAmong(this.stories).findLast(({ run }) => run.parent.call === call);
    if (child?.run.head.status !== "failed" || child.run.head.deleted) return;
    const open = child.childrenAmong(this.stories).find((each) => !each.hasEnded && each.isOf(child.history));
    this.expect(!open, "children end first", story, `it hears "${message}" while ${open?.run.id} is open`);
  }

  expect(holds, invariant, story, what) {
    if (!holds) this.sim.violate(invariant, `run ${story.run.id}: ${what}`);
    return holds;
  }
}
