import type { Task, TaskRecord } from "../../history/messages.js";
import type { RunRef, Status } from "../../history/run.js";
import type { Dialect, PlainChange, Row, Session } from "./dialect.js";
import { insertLog, type LogRow } from "./log.js";
import { HEAD_COLUMNS, RECORD_COLUMNS, RUN_COLUMNS, withSlot } from "./runs.js";
import { join, raw, slicesOf, sql, statementsOf, tuples, type Value } from "./statement.js";
import { anyOfTasks, enqueue, putTaskRecords, type TaskKey } from "./tasks.js";
import type { Tally } from "./writers.js";

/** The answer of a write whose run another transaction holds. It is made again later. */
export const BUSY = Symbol("busy");

/** One request, which shares a transaction with others. It may be applied again if that is rolled back. */
export interface Write<T = unknown> {
  /** Writes with one key are made one after another. It is the run's id, if `locksRun` is set. */
  key: string;
  locksRun: boolean;
  /** Within a batch: changes to tasks come first, and writes that can take any slot come last. */
  order?: -1 | 1;
  /** The columns of a run to insert, unless its id is taken. */
  newRun?: Value[];
  /** A task whose record it reads. */
  task?: number;
  readsRecord?: true;
  /** Roughly, in characters. */
  size: number;
  /** Set if the dialect's `storePlain` can make it, with what it then gives. */
  plain?: { change: PlainChange; value: T };
  /** Set if it can be made without its run's lock. See under-task.ts. */
  underTask?: {
    run: RunRef;
    /** It is given the run's number, and the stored record of the task that is locked. */
    apply(batch: Batch, n: number, record: string | null): T | Promise<T>;
  };
  apply(batch: Batch): T | typeof BUSY | Promise<T | typeof BUSY>;
}

/** A row that this transaction holds, as its writes so far have left it. */
export interface LockedRun {
  n: number;
  incarnation: string;
  /** -1 in a row that was inserted just now, until its write has been applied. */
  slot: number;
  status: Status;
  due: number | null;
  /** `RECORD_COLUMNS`, if a write of the batch reads them. */
  record: Row;
}

const taskKey = (run: number, task: number) => `${run}/${task}`;

/**
 * The writes of one transaction. It locks their runs, so that each can decide by what it reads, and gathers what they
 * store into a few statements.
 */
export class Batch {
  readonly tally: Tally = {};
  private readonly runs = new Map<string, LockedRun>();
  private readonly busy = new Set<string>();
  /** The stored text of each record, or null while its task is queued. */
  private readonly tasks = new Map<string, string | null>();
  private heads = new Map<string, Value[]>();
  private dues = new Map<string, number | null>();
  private entries: LogRow[] = [];
  private records = new Map<string, [number, TaskRecord]>();
  private doneTasks: TaskKey[] = [];
  private newTasks = new Map<string, [number, Task]>();

  constructor(
    readonly dialect: Dialect,
    readonly session: Session,
  ) {}

  /** Gives the writes' answers, in their order. Unless it is to `wait`, it leaves out those whose run is locked. */
  async run(writes: readonly Write[], wait: boolean): Promise<unknown[]> {
    // Every transaction takes its locks in the order of the keys, which keeps deadlocks rare.
    const ordered = writes.toSorted((a, b) => (a.order ?? 0) - (b.order ?? 0) || compare(a.key, b.key));
    await this.insertRuns(ordered);
    await this.lockRuns(ordered, wait);
    await this.lockTasks(ordered);
    const answers = new Map<Write, unknown>();
    for (const write of ordered) {
      answers.set(write, write.locksRun && this.busy.has(write.key) ? BUSY : await write.apply(this));
    }
    await this.flush();
    return writes.map((write) => answers.get(write));
  }

  /** The row with this id, even one that is only being created. */
  rowOf(id: string): LockedRun | undefined {
    return this.runs.get(id);
  }

  locate({ id, incarnation }: RunRef): LockedRun | undefined {
    const row = this.runs.get(id);
    return row?.incarnation === incarnation && row.slot >= 0 ? row : undefined;
  }

  setHead(id: string, columns: Value[], entry: LogRow[]): void {
    const row = this.runs.get(id) as LockedRun;
    const [, incarnation, workflow, , createdAt, slot, status, , , due, record] = columns;
    if (row.slot >= 0) this.count(row.status, -1);
    this.count(status as Status, 1);
    Object.assign(row, { slot, status, due });
    row.record = [record, id, incarnation, workflow, createdAt, slot, status].map(String);
    this.heads.set(id, [...columns, row.n]);
    this.dues.delete(id);
    this.entries.push(...entry);
  }

  setDue(id: string, due: number | null): void {
    const row = this.runs.get(id) as LockedRun;
    if (row.due !== due) this.dues.set(id, due);
    row.due = due;
  }

  /** For a run whose row has been deleted. */
  forget(id: string): void {
    this.count((this.runs.get(id) as LockedRun).status, -1);
    this.runs.delete(id);
  }

  /** Undefined if the task has no row. */
  taskText(run: number, task: number): string | null | undefined {
    const key = taskKey(run, task);
    const changed = this.records.get(key);
    return changed ? JSON.stringify(changed[1]) : this.tasks.get(key);
  }

  setTask(run: number, record: TaskRecord): void {
    this.records.set(taskKey(run, record.task), [run, record]);
  }

  removeTask(run: number, task: number): void {
    this.newTasks.delete(taskKey(run, task));
    this.doneTasks.push({ run, task });
  }

  enqueue(run: number, task: Task): void {
    this.newTasks.set(taskKey(run, task.task), [run, task]);
  }

  /** Sends what has been gathered, for a write that goes on with statements of its own. */
  async flush(): Promise<void> {
    const { dialect, session, heads, dues, entries, records, doneTasks, newTasks } = this;
    this.heads = new Map();
    this.dues = new Map();
    this.entries = [];
    this.records = new Map();
    this.doneTasks = [];
    this.newTasks = new Map();
    // The rows exist. An upsert is the one way to update many, each with its own values, that both servers have.
    for (const group of statementsOf(heads.values())) {
      await session.query(
        sql`INSERT INTO ${dialect.table("runs")} (${raw(RUN_COLUMNS)}, n) VALUES ${tuples(group)}
          ${dialect.onConflict("runs", "id", HEAD_COLUMNS)}`,
      );
    }
    for (const due of new Set(dues.values())) {
      const ids = [...dues.keys()].filter((id) => dues.get(id) === due);
      await session.query(sql`UPDATE ${dialect.byKey("runs")} SET due = ${due} WHERE id IN (${join(ids)})`);
    }
    await insertLog(dialect, session, entries);
    await putTaskRecords(dialect, session, [...records.values()]);
    for (const keys of slicesOf(doneTasks)) {
      await session.query(sql`${dialect.deleteByKey("tasks")} WHERE ${anyOfTasks(keys)}`);
    }
    await enqueue(dialect, session, [...newTasks.values()]);
  }

  private count(status: Status, change: number): void {
    this.tally[status] = (this.tally[status] ?? 0) + change;
  }

  private async insertRuns(writes: readonly Write[]): Promise<void> {
    const { dialect } = this;
    const rows = writes.flatMap(({ newRun }) => (newRun ? [withSlot(newRun, -1)] : []));
    for (const group of statementsOf(rows)) {
      await this.session.query(
        sql`INSERT INTO ${dialect.table("runs")} (${raw(RUN_COLUMNS)}) VALUES ${tuples(group)}
          ${dialect.onConflict("runs", "id", [])}`,
      );
    }
  }

  private async lockRuns(writes: readonly Write[], wait: boolean): Promise<void> {
    const runs = this.dialect.byKey("runs");
    const ids = [...new Set(writes.flatMap(({ key, locksRun }) => (locksRun ? [key] : [])))];
    if (ids.length === 0) return;
    const record = writes.some(({ readsRecord }) => readsRecord) ? sql`, ${RECORD_COLUMNS}` : raw("");
    const { rows } = await this.session.query(
      sql`SELECT id, n, incarnation, slot, status, due ${record} FROM ${runs} WHERE id IN (${join(ids)})
        FOR UPDATE ${raw(wait ? "" : "SKIP LOCKED")}`,
    );
    for (const [id, n, incarnation, slot, status, due, ...rest] of rows) {
      this.runs.set(id as string, {
        n: Number(n),
        incarnation: incarnation as string,
        slot: Number(slot),
        status: status as Status,
        due: due === null ? null : Number(due),
        record: rest,
      });
    }
    const missing = ids.filter((id) => !this.runs.has(id));
    if (wait || missing.length === 0) return;
    const skipped = await this.session.query(sql`SELECT id FROM ${runs} WHERE id IN (${join(missing)})`);
    for (const [id] of skipped.rows) this.busy.add(id as string);
  }

  /** A transactional activity finishes its task without its run's lock, so the rows need their own. */
  private async lockTasks(writes: readonly Write[]): Promise<void> {
    const keys = writes.flatMap(({ key, task }) => {
      const run = this.runs.get(key)?.n;
      return task === undefined || run === undefined ? [] : [{ run, task }];
    });
    if (keys.length === 0) return;
    const { rows } = await this.session.query(
      sql`SELECT run, task, record FROM ${this.dialect.byKey("tasks")} WHERE ${anyOfTasks(keys)} FOR UPDATE`,
    );
    for (const [run, task, text = null] of rows) this.tasks.set(taskKey(Number(run), Number(task)), text);
  }
}

const compare = (a: string, b: string) => (a < b ? -1 : Number(a > b));
