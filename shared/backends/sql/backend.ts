import type { Message, Result, ScheduleRecord, Task, Wake } from "../../history/messages.js";
import type { RunRecord, RunRef } from "../../history/run.js";
import { isNews } from "../../history/run.js";
import type { Backend, Change, ErasedPart, Listening, Worker } from "../../store/backend.js";
import type { Write } from "./batch.js";
import { Commits } from "./commits.js";
import { Database, type SqlOptions } from "./database.js";
import type { Dialect, Session } from "./dialect.js";
import { Dispatcher } from "./dispatcher.js";
import { Notices } from "./notices.js";
import { RunReads } from "./run-reads.js";
import { raw, type Sql } from "./statement.js";
import { SqlStore } from "./store.js";
import { laneOf } from "./tasks.js";
import { Transactor } from "./transactor.js";
import { underTask } from "./under-task.js";
import { UserTransaction } from "./user-transaction.js";
import { Watchers } from "./watchers.js";

const NO_LOCK = raw("");

/** The store on a pool of connections, with the workers and the waiting clients of this process. */
export class SqlBackend extends SqlStore {
  readonly eager = true;
  readonly database: Database;
  private readonly commits: Commits;
  private readonly runReads: RunReads;
  private readonly notices: Notices;
  private readonly watchers: Watchers;
  private readonly transactor: Transactor;
  private readonly dispatchers: Dispatcher[] = [];
  /** New runs whose first turn is being taken ahead of their commit. */
  private readonly begunEarly = new WeakSet<Message>();

  constructor(dialect: Dialect, options: SqlOptions) {
    super(dialect);
    this.database = new Database(dialect, options);
    this.commits = new Commits(this.database);
    this.runReads = new RunReads(this.database);
    this.notices = new Notices(this.database, {
      onWork: () => this.dispatchers.forEach((dispatcher) => void dispatcher.look()),
      onTasks: (lane) => this.dispatchers.forEach((dispatcher) => void dispatcher.queued(lane)),
      onNews: (ids) => (ids ? ids.forEach((id) => void this.watchers.notify(id)) : this.watchers.look()),
    });
    this.watchers = new Watchers(this.database, this.notices);
    this.transactor = new Transactor(this.database);
  }

  override createRun(change: Change): Promise<RunRecord> {
    const { run, entry, messages } = change;
    const creating = super.createRun(change);
    // The first turn is taken now, so that it is stored by the same commit. It acts on nothing before that.
    // A run that was given no id is named after its incarnation, so its id is known to be free.
    const [wake] = messages;
    const dispatcher = run.id === run.incarnation && this.dispatcherFor(run);
    if (dispatcher && wake?.type === "wake") {
      this.begunEarly.add(wake);
      void dispatcher.wake({ type: "wake", run: wake.run, first: { run, entry } });
    }
    return creating;
  }

  override getRun(id: string): Promise<RunRecord | undefined> {
    return this.runReads.get(id);
  }

  override async settle(run: RunRecord, due: number | undefined, resend: Task[]): Promise<void> {
    await super.settle(run, due, resend);
    this.deliver(resend, due);
  }

  override async erase(run: RunRef, part?: ErasedPart): Promise<void> {
    await super.erase(run, part);
    if (part) return;
    this.watchers.notify(run.id);
    this.notices.tellOfNews(run.id);
  }

  override async send(wakes: Wake[]): Promise<void> {
    const isPicky = this.dispatchers.some(({ worker }) => worker.builds);
    const left: Wake[] = [];
    const runs = isPicky ? await Promise.all(wakes.map(({ run }) => this.getRun(run.id))) : [];
    for (const [index, wake] of wakes.entries()) {
      const run = runs[index];
      // A stopping worker still records the results of its own attempts.
      const dispatcher = this.dispatcherFor(run) ?? (wake.task !== undefined && this.dispatcherFor(run, "paused too"));
      if (dispatcher) void dispatcher.wake(wake);
      else left.push(wake);
    }
    if (left.length === 0) return;
    await super.send(left);
    this.notices.tellOfWork();
  }

  override async writeSchedule(id: string, expected: string | undefined, next: ScheduleRecord | undefined) {
    const isWritten = await super.writeSchedule(id, expected, next);
    if (isWritten) this.deliver([], next?.due);
    return isWritten;
  }

  async listen(worker: Worker): Promise<Listening> {
    this.database.checkWritable();
    const dispatcher = new Dispatcher(this.database, this.notices, worker, () => {
      this.dispatchers.splice(this.dispatchers.indexOf(dispatcher), 1);
      for (const other of this.dispatchers) other.look();
      this.notices.tellOfWork();
    });
    await dispatcher.join();
    this.dispatchers.push(dispatcher);
    dispatcher.look();
    return dispatcher;
  }

  watch(id: string, notify: (change?: Change) => void): () => void {
    return this.watchers.add(id, notify);
  }

  isGone(owner: string): boolean {
    const { dispatchers } = this;
    return (
      !dispatchers.some(({ worker }) => worker.id === owner) && dispatchers.some(({ roster }) => roster.isGone(owner))
    );
  }

  inTransaction(connection: unknown): Backend {
    return new UserTransaction(this.database, connection);
  }

  transact(run: RunRef, task: number, work: (connection: unknown) => Promise<Result>): Promise<Result> {
    return this.transactor.transact(run, task, work);
  }

  async close(): Promise<void> {
    if (this.dispatchers.length === 0) await this.commits.idle();
    if (this.dispatchers.length > 0) return;
    await this.watchers.idle();
    await this.notices.close();
    await this.database.close();
  }

  protected read<T>(read: (session: Session, lock: Sql) => Promise<T>): Promise<T> {
    return this.database.retrying((connection) => read(connection, NO_LOCK));
  }

  protected write<T>(write: Write<T>): Promise<T> {
    const { commits, transactor } = this;
    const openTask = write.underTask && transactor.taskOf(write.key);
    if (!write.underTask || openTask === undefined) return commits.write(write);
    return commits
      .write(underTask(write.underTask, write.task ?? openTask, write.size))
      .then((made) => (made ? made.value : commits.write(write)));
  }

  protected override isWokenHere = ({ run, messages }: Change) =>
    messages[0]?.type === "wake" && this.dispatcherFor(run) !== undefined;

  protected override announce(change: Change): void {
    const { run, messages, due } = change;
    this.deliver(messages, due, run);
    if (!isNews(run.head.status)) return;
    const wasAwaitedHere = this.watchers.has(run.id);
    this.watchers.notify(run.id, change);
    this.notices.tellOfNews(run.id, wasAwaitedHere);
  }

  private deliver(messages: readonly Message[], due: number | undefined, run?: RunRecord): void {
    const { dispatchers, notices } = this;
    const here = this.dispatcherFor(run);
    for (const message of messages) {
      if (message.type === "task") {
        const lane = laneOf(message);
        for (const dispatcher of dispatchers) dispatcher.queued(lane);
        notices.tellOfTasks(lane);
      } else if (!here) notices.tellOfWork();
      else if (!this.begunEarly.delete(message)) void here.wake(message);
    }
    // A run that is woken needs no alarm: its turn sets the next due time.
    if (due === undefined || messages[0]?.type === "wake") return;
    if (here) here.dueAt(due);
    else notices.tellOfWork();
  }

  private dispatcherFor(run: RunRecord | undefined, paused?: "paused too"): Dispatcher | undefined {
    const build = run?.head.build;
    return this.dispatchers.find(
      ({ isPaused, worker: { builds } }) =>
        (paused || !isPaused) && (build === undefined || !builds || builds.includes(build)),
    );
  }
}
