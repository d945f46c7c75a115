import type { Entry } from "../../history/events.js";
import type { ScheduleRecord, Task, TaskRecord, Wake } from "../../history/messages.js";
import type { RunRecord, RunRef } from "../../history/run.js";
import { DEFAULT_QUEUE } from "../../sdk/activity.js";
import type {
  Backend,
  Change,
  Collection,
  Decide,
  ErasedPart,
  KeyRange,
  Listening,
  RunQuery,
  Stats,
  StoredRecord,
  TaskChange,
  Worker,
} from "../../store/backend.js";
import type { Write } from "./batch.js";
import type { Dialect, Session } from "./dialect.js";
import { readLog } from "./log.js";
import { readRecords, readSchedules } from "./records.js";
import { checkReadable, getRun, listRuns } from "./runs.js";
import type { Sql } from "./statement.js";
import { readBacklogs, readTasks } from "./tasks.js";
import { readCounts } from "./writers.js";
import * as writes from "./writes.js";

/** The reads and writes of a back end, for subclasses that say which connection and transaction they go through. */
export abstract class SqlStore implements Backend {
  constructor(protected readonly dialect: Dialect) {}

  abstract listen(worker: Worker): Promise<Listening>;
  abstract close(): Promise<void>;
  /** `lock` is to end each query. */
  protected abstract read<T>(read: (session: Session, lock: Sql) => Promise<T>): Promise<T>;
  protected abstract write<T>(write: Write<T>): Promise<T>;
  /** Tells whoever should know of a change that has been stored. */
  protected announce(_change: Change): void {}
  protected isWokenHere: writes.IsWokenHere = () => false;

  async createRun(change: Change): Promise<RunRecord> {
    const existing = await this.write(writes.create(change, this.isWokenHere));
    if (!existing) this.announce(change);
    return existing ?? change.run;
  }

  getRun(id: string): Promise<RunRecord | undefined> {
    return this.read((session, lock) => getRun(this.dialect, session, id, lock));
  }

  listRuns(query: RunQuery): Promise<{ runs: RunRecord[]; cursor?: string }> {
    return this.read((session) => listRuns(this.dialect, session, query));
  }

  async append(change: Change & { previous: RunRecord }): Promise<boolean> {
    const isStored = await this.write(writes.append(change, this.isWokenHere));
    if (isStored) this.announce(change);
    return isStored;
  }

  async amend(id: string, decide: Decide): Promise<void> {
    const amended = await this.write(writes.amend(id, decide, this.isWokenHere));
    if ("refusal" in amended) throw amended.refusal;
    if (amended.stored) this.announce(amended.stored);
  }

  async readLog(run: RunRef, from: number, limit?: number, maxBytes?: number): Promise<Entry[]> {
    checkReadable(run.id, from);
    return this.read((session, lock) => readLog(this.dialect, session, run, { from, limit, maxBytes }, lock));
  }

  async settle(run: RunRecord, due: number | undefined, resend: Task[]): Promise<void> {
    await this.write(writes.settle(run, due, resend));
  }

  async erase(run: RunRef, part?: ErasedPart): Promise<void> {
    await this.write(writes.erase(run, part));
  }

  async send(wakes: Wake[]): Promise<void> {
    await Promise.all(wakes.map(({ run }) => this.write(writes.makeDue(run))));
  }

  updateTask(run: RunRef, task: number, change: TaskChange): Promise<TaskRecord | undefined> {
    return this.write(writes.updateTask(run, task, change));
  }

  readTasks(run: RunRef, tasks: number[]): Promise<TaskRecord[]> {
    return this.read((session) => readTasks(this.dialect, session, run, tasks));
  }

  readSchedules(id?: string): Promise<ScheduleRecord[]> {
    return this.read((session) => readSchedules(this.dialect, session, id));
  }

  async writeSchedule(id: string, expected: string | undefined, next: ScheduleRecord | undefined): Promise<boolean> {
    return this.write(writes.writeSchedule(id, expected, next));
  }

  readRecords(collection: Collection, range: KeyRange): Promise<StoredRecord[]> {
    return this.read((session, lock) => readRecords(this.dialect, session, collection, range, lock));
  }

  async writeRecord(
    collection: Collection,
    key: string,
    expected: string | undefined,
    next: Omit<StoredRecord, "key"> | undefined,
  ): Promise<boolean> {
    return (await this.write(writes.writeRecord(collection, key, expected, next))) ?? false;
  }

  stats(): Promise<Stats> {
    return this.read(async (session) => {
      const backlogs = [[DEFAULT_QUEUE, 0] as const, ...(await readBacklogs(this.dialect, session))];
      return {
        runs: await readCounts(this.dialect, session),
        pools: Object.fromEntries(backlogs.map(([queue, backlog]) => [queue, { backlog }])),
      };
    });
  }
}
