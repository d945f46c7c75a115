// The shortcuts that make a step one round trip. They do what sql/batch.ts and sql/task-feed.ts do in several, and are
// part of the stored format. A function keeps its plans for the session, as a prepared statement would, but works behind
// any pooler. Those plans may be made while a table is empty, so they are told to use the indexes.
import type { PlainChange } from "../sql/dialect.js";

const SETTINGS = `LANGUAGE plpgsql SET lock_timeout = 250
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off`;
export const NOW = "(date_part('epoch', statement_timestamp()) * 1000)::bigint";

export type PlainEntry = PlainChange & { type: "entry" };

/** Whether `change` creates a run and `next` is its first turn, so that the row can be written once for both. */
export function opens(change: PlainEntry, next: PlainChange | undefined): boolean {
  if (change.slot !== 0 || change.tasks.length > 0 || next?.type !== "entry") return false;
  return next.slot === 1 && next.incarnation === change.incarnation;
}

/** A line for each change, with tabs between its fields. JSON and names hold neither, so nothing has to be escaped. */
export function toLines(changes: readonly PlainChange[]): string {
  const lines: string[] = [];
  let opening = "";
  for (const [index, change] of changes.entries()) {
    if (change.type === "task") {
      const { run, task, from, to, record } = change;
      lines.push(`task\t${run.id}\t${run.incarnation}\t${task}\t${from}\t${to}\t${record}`);
    } else if (opens(change, changes[index + 1])) {
      opening = change.entry;
    } else {
      const { columns, keepDueFrom, entry, done, tasks } = change;
      lines.push(`entry\t${columns.join("\t")}\t${keepDueFrom}\t${entry}\t${done.join(",")}\t${opening}`);
      for (const { task, lane, family, message } of tasks) lines.push(`queue\t${task}\t${lane}\t${family}\t${message}`);
      opening = "";
    }
  }
  return lines.join("\n");
}

export const storeFunction = (
  s: string,
) => `CREATE FUNCTION ${s}.perdure_store_v1(writer text, serial bigint, changes text)
RETURNS text ${SETTINGS} AS $$
DECLARE
  statuses CONSTANT text[] := '{pending,running,waiting,blocked,completed,failed,cancelled}';
  tally bigint[] := '{0,0,0,0,0,0,0}';
  answers text := '';
  line text;
  f text[];
  run_n bigint;
  old_status text;
  new_due bigint;
  last_queued text;
  next_place bigint;
BEGIN
  IF current_setting('synchronous_commit') = 'off' THEN
    PERFORM set_config('synchronous_commit', 'on', true);
  END IF;
  FOREACH line IN ARRAY string_to_array(changes, chr(10)) LOOP
    f := string_to_array(line, chr(9));

    -- 2 id, 3 incarnation, 4 task, 5 its state before, 6 its state after, 7 record
    IF f[1] = 'task' THEN
      UPDATE ${s}.perdure_tasks SET state = f[6], record = f[7], lane = NULL, message = NULL
      WHERE run = (SELECT n FROM ${s}.perdure_runs WHERE id = f[2] AND incarnation = f[3])
        AND task = f[4]::bigint AND state = f[5];
      answers := answers || CASE WHEN FOUND THEN 'y' ELSE '-' END;
      CONTINUE;
    END IF;

    -- A task of the entry before it: 2 task, 3 lane, 4 family, 5 message
    IF f[1] = 'queue' THEN
      CONTINUE WHEN run_n IS NULL;
      IF last_queued IS DISTINCT FROM f[3] || chr(9) || f[4] THEN
        last_queued := f[3] || chr(9) || f[4];
        next_place := greatest(0,
          (SELECT place FROM ${s}.perdure_tasks WHERE lane = f[3] ORDER BY place LIMIT 1),
          (SELECT place FROM ${s}.perdure_tasks WHERE lane = f[3] AND family = f[4] ORDER BY place DESC LIMIT 1));
      END IF;
      next_place := next_place + 1;
      INSERT INTO ${s}.perdure_tasks (run, task, state, lane, family, place, leased_until, message)
      VALUES (run_n, f[2]::bigint, 'queued', f[3], f[4], next_place, 0, f[5]) ON CONFLICT DO NOTHING;
      CONTINUE;
    END IF;

    -- 2 to 12 the run's columns as they are inserted here, 13 the earliest due time that may stay, 14 entry, 15 tasks done,
    -- 16 the entry of slot 0, if the run is created together with this one
    new_due := nullif(f[11], '')::bigint;
    IF f[7] = '0' OR f[16] <> '' THEN
      INSERT INTO ${s}.perdure_runs
        (id, incarnation, workflow, run_group, created_at, slot, status, has_approvals, build, due, record)
      VALUES (f[2], f[3], f[4], nullif(f[5], ''), f[6]::bigint, f[7]::bigint, f[8], f[9]::smallint, f[10], new_due, f[12])
      ON CONFLICT (id) DO NOTHING RETURNING n, NULL INTO run_n, old_status;
    ELSE
      SELECT n, status INTO run_n, old_status FROM ${s}.perdure_runs
      WHERE id = f[2] AND incarnation = f[3] AND slot = f[7]::bigint - 1 FOR NO KEY UPDATE SKIP LOCKED;
      IF FOUND THEN
        UPDATE ${s}.perdure_runs
        SET slot = slot + 1, status = f[8], has_approvals = f[9]::smallint, build = f[10], record = f[12],
          due = CASE WHEN due <= new_due AND (due = 0 OR due >= f[13]::bigint) THEN due ELSE new_due END
        WHERE id = f[2];
      END IF;
    END IF;
    answers := answers || repeat(CASE WHEN run_n IS NULL THEN '-' ELSE 'y' END, CASE WHEN f[16] = '' THEN 1 ELSE 2 END);
    CONTINUE WHEN run_n IS NULL;
    IF f[16] <> '' THEN
      INSERT INTO ${s}.perdure_log (run, slot, part, size, entry) VALUES (run_n, 0, 0, octet_length(f[16]), f[16]);
    END IF;
    INSERT INTO ${s}.perdure_log (run, slot, part, size, entry) VALUES (run_n, f[7]::bigint, 0, octet_length(f[14]), f[14]);
    IF f[15] <> '' THEN
      DELETE FROM ${s}.perdure_tasks WHERE run = run_n AND task = ANY (string_to_array(f[15], ',')::bigint[]);
    END IF;
    IF old_status IS DISTINCT FROM f[8] THEN
      tally[array_position(statuses, f[8])] := tally[array_position(statuses, f[8])] + 1;
      IF old_status IS NOT NULL THEN
        tally[array_position(statuses, old_status)] := tally[array_position(statuses, old_status)] - 1;
      END IF;
    END IF;
  END LOOP;

  INSERT INTO ${s}.perdure_writers AS w
    (id, commits, answer, seen_at, pending, running, waiting, blocked, completed, failed, cancelled)
  VALUES (writer, serial, answers, ${NOW},
    tally[1], tally[2], tally[3], tally[4], tally[5], tally[6], tally[7])
  ON CONFLICT (id) DO UPDATE SET commits = serial, answer = answers, seen_at = excluded.seen_at,
    pending = w.pending + tally[1], running = w.running + tally[2], waiting = w.waiting + tally[3],
    blocked = w.blocked + tally[4], completed = w.completed + tally[5], failed = w.failed + tally[6],
    cancelled = w.cancelled + tally[7]
  WHERE w.commits < serial;
  IF NOT FOUND THEN
    RAISE EXCEPTION 'This commit came after its writer had given it up.';
  END IF;
  RETURN answers;
END $$`;

export const leaseFunction = (
  s: string,
) => `CREATE FUNCTION ${s}.perdure_lease_v1(of_lane text, most integer, duration bigint)
RETURNS TABLE (run bigint, task bigint, message text) ${SETTINGS} AS $$
BEGIN
  -- A lease that a crash loses does no harm, so it needn't wait for the disk.
  PERFORM set_config('synchronous_commit', 'off', true);
  FOR run, task, message IN
    SELECT t.run, t.task, t.message FROM ${s}.perdure_tasks AS t WHERE t.lane = of_lane AND t.leased_until < ${NOW}
    ORDER BY t.place, t.run, t.task LIMIT most FOR NO KEY UPDATE SKIP LOCKED
  LOOP
    UPDATE ${s}.perdure_tasks AS t SET leased_until = ${NOW} + duration
    WHERE t.run = perdure_lease_v1.run AND t.task = perdure_lease_v1.task;
    RETURN NEXT;
  END LOOP;
END $$`;
