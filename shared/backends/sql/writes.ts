// Each kind of write, as a part of a batch.
import type { Entry } from "../../history/events.js";
import type { ScheduleRecord, Task, TaskRecord } from "../../history/messages.js";
import { hasEnded, type RunRecord, type RunRef, type Status } from "../../history/run.js";
import type { Change, Collection, Decide, ErasedPart, StoredRecord, TaskChange } from "../../store/backend.js";
import { allows, changeTask } from "../../store/task-change.js";
import { type Batch, BUSY, type LockedRun, type Write } from "./batch.js";
import { logRows, PART_LENGTH, readLog } from "./log.js";
import { writeIfRevision } from "./records.js";
import { checkReadable, runColumns, toRun, withDue } from "./runs.js";
import { raw, sql } from "./statement.js";
import { AT_ONCE, storableDue, storableName, storableTime } from "./tables.js";
import { familyKey, laneOf, toTaskRecord } from "./tasks.js";

/** How long other processes leave a run to the worker in this one, which is woken directly. */
const HEAD_START = 1000;

/** Whether a worker in this process will be handed the change's wake. */
export type IsWokenHere = (change: Change) => boolean;

/** A change as it is stored. */
class Prepared {
  readonly columns;
  readonly size: number;
  private readonly entry: string;
  private readonly tasks: Task[];
  private readonly due: number | null;
  private readonly keepDueFrom: number;

  constructor(
    private readonly change: Change,
    isWokenHere: IsWokenHere,
  ) {
    const { run, entry, due, messages } = change;
    const hasHeadStart = isWokenHere(change);
    this.due = storableDue(due !== undefined && hasHeadStart ? due + HEAD_START : due);
    // A check-up that comes a little early is cheaper than a write to every index at every step.
    const isExact = due === undefined || due === run.head.wakeAt;
    this.keepDueFrom = hasHeadStart ? 0 : storableTime(isExact ? (due ?? 0) : (due + entry.at) / 2);
    this.columns = runColumns(run, this.due);
    this.entry = JSON.stringify(entry);
    this.tasks = messages.filter((message) => message.type === "task");
    this.size = this.tasks.reduce(
      (sum, { input, headers = "" }) => sum + input.length + headers.length,
      this.entry.length,
    );
  }

  plain<T>(value: T, statusBefore?: Status): Write<T>["plain"] {
    const { columns, keepDueFrom, entry, change } = this;
    if (this.size > PART_LENGTH) return undefined;
    const tasks = this.tasks.map((task) => ({
      task: task.task,
      lane: laneOf(task),
      family: familyKey(task),
      message: JSON.stringify(task),
    }));
    const { incarnation, slot, head } = change.run;
    const { status } = head;
    const done = change.done ?? [];
    return {
      change: { type: "entry", incarnation, slot, status, statusBefore, columns, keepDueFrom, entry, done, tasks },
      value,
    };
  }

  /** Gives false if the row isn't at the slot before. */
  store(batch: Batch, row: LockedRun | undefined): boolean {
    const { run, entry, done = [] } = this.change;
    if (row?.incarnation !== run.incarnation || row.slot !== entry.slot - 1) return false;
    const isCloseEnough = row.due !== null && row.due >= this.keepDueFrom && row.due <= (this.due ?? -1);
    const keepsDue = isCloseEnough || (row.due === AT_ONCE && this.due !== null);
    const columns = keepsDue ? withDue(this.columns, row.due) : this.columns;
    batch.setHead(run.id, columns, logRows(row.n, entry.slot, this.entry));
    for (const task of done) batch.removeTask(row.n, task);
    for (const task of this.tasks) batch.enqueue(row.n, task);
    return true;
  }
}

/** Gives the run that had the id already, or null if this one was stored. */
export function create(change: Change, isWokenHere: IsWokenHere): Write<RunRecord | null> {
  const prepared = new Prepared(change, isWokenHere);
  const { id } = change.run;
  return {
    key: id,
    locksRun: true,
    newRun: prepared.columns,
    readsRecord: true,
    size: prepared.size,
    plain: prepared.plain(null),
    apply(batch) {
      const row = batch.rowOf(id);
      // The run that stood in the way has been erased since.
      if (!row) return BUSY;
      return prepared.store(batch, row) ? null : toRun(row.record);
    },
  };
}

export function append(change: Change & { previous: RunRecord }, isWokenHere: IsWokenHere): Write<boolean> {
  const prepared = new Prepared(change, isWokenHere);
  return {
    key: change.run.id,
    locksRun: true,
    size: prepared.size,
    plain: prepared.plain(true, change.previous.head.status),
    apply: (batch) => prepared.store(batch, batch.locate(change.run)),
  };
}

/** A refusal is its caller's alone, and mustn't fail the commit that it shares. */
export type Amended = { stored?: Change } | { refusal: unknown };

export function amend(id: string, decide: Decide, isWokenHere: IsWokenHere): Write<Amended> {
  return {
    key: id,
    locksRun: true,
    order: 1,
    readsRecord: true,
    size: 0,
    async apply(batch) {
      const row = batch.rowOf(id);
      const run = row && toRun(row.record);
      // `decide` can't wait for a read. So one that asks for entries is stopped, and called again once they are here.
      const loaded = new Map<number, Entry[]>();
      for (;;) {
        let wanted: number | undefined;
        const fromLog = (from: number) => {
          const entries = run ? loaded.get(from) : [];
          if (entries) return entries;
          wanted = from;
          throw new Error("The entries have yet to be read.");
        };
        try {
          const change = decide(run, fromLog);
          // All that can be done without the head is to end the run by force, and then to erase it.
          if (run && !hasEnded((change?.run ?? run).head.status)) checkReadable(id, run.head.base);
          if (wanted === undefined)
            return change && new Prepared(change, isWokenHere).store(batch, row) ? { stored: change } : {};
        } catch (refusal) {
          if (wanted === undefined) return { refusal };
        }
        await batch.flush();
        // The lock makes MySQL read past the snapshot of a user's transaction.
        const range = { from: wanted };
        loaded.set(wanted, await readLog(batch.dialect, batch.session, run as RunRef, range, batch.dialect.latest));
      }
    },
  };
}

/** Does nothing if the run is gone. */
function onRun<T>(run: RunRef, apply: (batch: Batch, row: LockedRun) => T | Promise<T>): Write<T | undefined> {
  return {
    key: run.id,
    locksRun: true,
    size: 0,
    apply(batch) {
      const row = batch.locate(run);
      return row && apply(batch, row);
    },
  };
}

export const settle = (run: RunRecord, due: number | undefined, resend: Task[]): Write =>
  onRun(run, (batch, row) => {
    if (row.slot !== run.slot) return;
    if (row.due !== AT_ONCE) batch.setDue(run.id, storableDue(due));
    for (const task of resend) batch.enqueue(row.n, task);
  });

export const makeDue = (run: RunRef): Write => onRun(run, (batch) => batch.setDue(run.id, AT_ONCE));

export const erase = (run: RunRef, part: ErasedPart | undefined): Write =>
  onRun(run, async (batch, { n }) => {
    const { dialect, session } = batch;
    await batch.flush();
    const log = sql`${dialect.deleteByKey("log")} WHERE run = ${n}`;
    const tasks = sql`${dialect.deleteByKey("tasks")} WHERE run = ${n}`;
    // There may be more of these than a statement can have parameters.
    const kept = raw([-1, ...(part?.keepTasks ?? [])].map(Number).join(", "));
    const statements = part
      ? [
          sql`${log} AND slot < ${part.beforeSlot}`,
          sql`${tasks} AND task < ${part.beforeTask} AND task NOT IN (${kept})`,
        ]
      : [
          log,
          tasks,
          sql`${dialect.deleteByKey("records")} WHERE run = ${n}`,
          sql`${dialect.deleteByKey("runs")} WHERE id = ${run.id}`,
        ];
    for (const statement of statements) await session.query(statement);
    if (!part) batch.forget(run.id);
  });

export function updateTask(run: RunRef, task: number, change: TaskChange): Write<TaskRecord | undefined> {
  const apply = (batch: Batch, n: number, text: string | null | undefined) => {
    const record = text === undefined ? undefined : toTaskRecord(run.id, task, text);
    if (!allows(record, change)) return record;
    const next = changeTask(task, record, change);
    batch.setTask(n, next);
    return next;
  };
  const write = onRun(run, (batch, { n }) => apply(batch, n, batch.taskText(n, task)));
  const general = { ...write, order: -1 as const, task };
  if (change.type === "progress") return { ...general, underTask: { run, apply } };
  if (change.type === "revoke") return general;
  // What these two leave in the record doesn't depend on what it held.
  const value = changeTask(task, undefined, change);
  const record = JSON.stringify(value);
  const from = change.type === "claim" ? "queued" : "claimed";
  const plain = { change: { type: "task" as const, run, task, from, to: value.state, record }, value };
  return { ...general, size: record.length, plain };
}

export function writeRecord(
  collection: Collection,
  id: string,
  expected: string | undefined,
  next: Omit<StoredRecord, "key"> | undefined,
): Write<boolean | undefined> {
  const columns = next && { revision: storableName(next.revision), record: next.value };
  const size = next?.value.length ?? 0;
  const name = typeof collection === "string" ? storableName(collection) : "";
  storableName(id);
  const put = ({ dialect, session }: Batch, run: number) =>
    writeIfRevision(dialect, session, { table: "records", key: { run, collection: name, id } }, expected, columns);
  if (typeof collection !== "string") {
    return { ...onRun(collection, (batch, { n }) => put(batch, n)), size, underTask: { run: collection, apply: put } };
  }
  return { key: `record\n${name}\n${id}`, locksRun: false, size, apply: (batch) => put(batch, 0) };
}

export function writeSchedule(id: string, expected: string | undefined, next: ScheduleRecord | undefined) {
  const row = { table: "schedules" as const, key: { id: storableName(id) } };
  const columns = next && {
    revision: storableName(next.revision),
    due: storableDue(next.due),
    record: JSON.stringify(next),
  };
  return {
    key: `schedule\n${id}`,
    locksRun: false,
    size: columns?.record.length ?? 0,
    apply: ({ dialect, session }) => writeIfRevision(dialect, session, row, expected, columns),
  } satisfies Write<boolean>;
}
