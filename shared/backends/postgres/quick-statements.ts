// A commit of one run's step as one prepared statement. It does what `perdure_store_v1` does for that case in less time,
// because it leaves the settings to its session and has no plan for what the step doesn't change.
import { STATUSES, type Status } from "../../history/run.js";
import type { Connection, PlainChange, QuickStatements } from "../sql/dialect.js";
import { RUN_COLUMNS } from "../sql/runs.js";
import { raw, Sql, type Value } from "../sql/statement.js";
import { NOW, opens, type PlainEntry } from "./functions.js";
import { isDirect } from "./own-session.js";

/** The plans may be made while a table is empty, so they are told to use the indexes. */
const SETTINGS = raw(`SET lock_timeout = 250; SET plan_cache_mode = force_generic_plan;
  SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
  SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`);
/** The server's setting may be turned off while the session lasts. The statement then stores nothing. */
const IS_DURABLE = "current_setting('synchronous_commit') <> 'off'";

/** Divides by zero unless the receipt was written, and so takes back a commit that its writer has given up. */
const PART = "0 / coalesce((SELECT 1 FROM receipt), 0)";

function receipt(s: string, answer: string, from: Status | undefined, to: Status): string {
  const tally = from === to ? "" : `, ${to} = ${to} + 1${from ? `, ${from} = ${from} - 1` : ""}`;
  return `receipt AS (UPDATE ${s}.perdure_writers SET commits = $2, answer = '${answer}', seen_at = ${NOW}${tally}
    WHERE id = $1 AND commits < $2 AND EXISTS (SELECT FROM run) RETURNING 1)`;
}

const openText = (s: string, to: Status) => `WITH
  run AS (INSERT INTO ${s}.perdure_runs (${RUN_COLUMNS})
    SELECT $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15 WHERE ${IS_DURABLE} ON CONFLICT (id) DO NOTHING RETURNING n),
  ${receipt(s, "yy", undefined, to)}
  INSERT INTO ${s}.perdure_log (run, slot, part, size, entry)
  SELECT n, slot, ${PART}, octet_length(entry), entry FROM run, (VALUES (0, $3), (1, $4)) AS entries (slot, entry)`;

// The status is compared in a way that no index serves, so that the run is always found by its id. The task's row is
// looked for as of the statement's start, and not after a wait for the run's lock. That is late enough, because a task
// that can be claimed has had its row since the earlier entry that queued it.
const appendText = (s: string, from: Status, to: Status, endsTask: boolean) => `WITH
  run AS (UPDATE ${s}.perdure_runs SET slot = $6, status = '${to}', has_approvals = $7, build = $8, record = $9,
      due = CASE WHEN due <= $10 AND (due = 0 OR due >= $11) THEN due ELSE $10 END
    WHERE id = $4 AND incarnation = $5 AND slot + 1 = $6 AND status IS NOT DISTINCT FROM '${from}' AND ${IS_DURABLE}
    RETURNING n),
  ${endsTask ? `done AS (DELETE FROM ${s}.perdure_tasks WHERE run = (SELECT n FROM run) AND task = $12),` : ""}
  ${receipt(s, "y", from, to)}
  INSERT INTO ${s}.perdure_log (run, slot, part, size, entry) SELECT n, $6, ${PART}, octet_length($3), $3 FROM run`;

/** A statement whose text has its placeholders already. */
class Numbered extends Sql {
  override render(): string {
    return this.texts[0] as string;
  }
}

export class PostgresQuickStatements implements QuickStatements {
  readonly settings = SETTINGS;
  /** Each shape of a change has a statement of its own, with a number. */
  private readonly shapes = new Map<number, { name: string; texts: string[] }>();

  constructor(private readonly quotedSchema: string) {}

  isDirect(connection: Connection): Promise<boolean> {
    return isDirect(connection, connection.native);
  }

  statementFor(writer: string, serial: number, changes: readonly PlainChange[]): Sql | undefined {
    const first = changes[0];
    const last = changes[changes.length - 1];
    if (first?.type !== "entry" || last?.type !== "entry" || last.tasks.length > 0) return undefined;
    const { statusBefore, columns, entry, keepDueFrom, done } = last;
    if (changes.length === 2 && opens(first, last) && done.length === 0) {
      return this.statementOf(undefined, last, [writer, serial, first.entry, entry, ...columns]);
    }
    if (changes.length > 1 || statusBefore === undefined || done.length > 1) return undefined;
    const { 0: id, 1: incarnation, 5: slot, 7: hasApprovals, 8: build, 9: due, 10: record } = columns;
    const values = [writer, serial, entry, id, incarnation, slot, hasApprovals, build, record, due, keepDueFrom];
    if (done.length > 0) values.push(done[0]);
    return this.statementOf(statusBefore, last, values as Value[]);
  }

  /** Without `from`, the run is new. Statuses become part of the text, so only the known ones will do. */
  private statementOf(from: Status | undefined, { status: to, done }: PlainEntry, values: Value[]): Sql | undefined {
    const fromNumber = from === undefined ? STATUSES.length : STATUSES.indexOf(from);
    const toNumber = STATUSES.indexOf(to);
    if (fromNumber < 0 || toNumber < 0) return undefined;
    const number = (fromNumber * STATUSES.length + toNumber) * 2 + done.length;
    let shape = this.shapes.get(number);
    if (!shape) {
      const s = this.quotedSchema;
      const text = from === undefined ? openText(s, to) : appendText(s, from, to, done.length > 0);
      shape = { name: `perdure_step_${number}`, texts: [text] };
      this.shapes.set(number, shape);
    }
    return new Numbered(shape.texts, values, shape.name);
  }
}
