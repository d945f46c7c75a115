// A transactional attempt that signals its own run holds that run's lock until it ends, and it can't end before its
// chunks and heartbeats are stored. So those take the lock of its task, which also keeps the run from being erased.
import type { Write } from "./batch.js";
import { sql } from "./statement.js";

/** Gives undefined, having done nothing, if the task has no row. */
export function underTask<T>(
  { run, apply }: NonNullable<Write<T>["underTask"]>,
  task: number,
  size: number,
): Write<{ value: T } | undefined> {
  return {
    key: `task\n${run.id}\n${task}`,
    locksRun: false,
    size,
    async apply(batch) {
      const { dialect, session } = batch;
      await batch.flush();
      const found = await session.query(
        sql`SELECT n FROM ${dialect.table("runs")} WHERE id = ${run.id} AND incarnation = ${run.incarnation}`,
      );
      const n = Number(found.rows[0]?.[0] ?? 0);
      const { rows } = await session.query(
        sql`SELECT record FROM ${dialect.byKey("tasks")} WHERE run = ${n} AND task = ${task} FOR UPDATE`,
      );
      return rows[0] && { value: await apply(batch, n, rows[0][0] ?? null) };
    },
  };
}
