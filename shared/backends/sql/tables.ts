// The stored format. Never edit a version that is released: add one.
import { createHash } from "node:crypto";
import { ValidationError } from "../../base/errors.js";
import { show } from "../../base/names.js";

export type TableName = "format" | "runs" | "log" | "tasks" | "records" | "schedules" | "writers" | "workers";

/** `name` is short text that compares byte by byte. `text` is JSON, in which NUL and lone surrogates are escaped. */
export interface ColumnTypes {
  name: string;
  text: string;
  /** A number that counts up by itself. */
  serial: string;
}

export interface Table {
  name: TableName;
  columns: string[];
  key: string;
  /** `only` says which rows the index has to hold, for a server that can leave out the others. */
  indexes?: Record<string, { on: string; only?: string }>;
}

export const tablesOfVersion1 = ({ name, text, serial }: ColumnTypes): Table[] => [
  { name: "format", columns: ["version integer NOT NULL"], key: "version" },
  {
    name: "runs",
    columns: [
      `id ${name} NOT NULL`,
      `n ${serial}`,
      `incarnation ${name} NOT NULL`,
      `workflow ${name} NOT NULL`,
      `run_group ${name}`,
      "created_at bigint NOT NULL",
      "slot bigint NOT NULL",
      `status ${name} NOT NULL`,
      "has_approvals smallint NOT NULL",
      `build ${name} NOT NULL`,
      "due bigint",
      `record ${text} NOT NULL`,
    ],
    key: "id",
    indexes: {
      by_time: { on: "created_at, n" },
      by_status: { on: "status, created_at, n" },
      by_workflow: { on: "workflow, created_at, n" },
      by_group: { on: "run_group, created_at, n", only: "run_group IS NOT NULL" },
      with_approvals: { on: "has_approvals, created_at, n", only: "has_approvals = 1" },
      by_due: { on: "due", only: "due IS NOT NULL" },
    },
  },
  {
    // An entry is stored in parts that count down to 0, so that no row outgrows a packet.
    name: "log",
    columns: [
      "run bigint NOT NULL",
      "slot bigint NOT NULL",
      "part integer NOT NULL",
      "size integer NOT NULL",
      `entry ${text} NOT NULL`,
    ],
    key: "run, slot, part",
  },
  {
    // Queue and record in one. Until the task is claimed it has a lane, a place in that lane, and its message.
    name: "tasks",
    columns: [
      "run bigint NOT NULL",
      "task bigint NOT NULL",
      `state ${name} NOT NULL`,
      `lane ${name}`,
      `family ${name}`,
      "place bigint",
      "leased_until bigint",
      `message ${text}`,
      `record ${text}`,
    ],
    key: "run, task",
    indexes: {
      by_lane: { on: "lane, place, run, task", only: "lane IS NOT NULL" },
      by_family: { on: "lane, family, place", only: "lane IS NOT NULL" },
    },
  },
  {
    // A collection belongs to a run and has no name, or has a name and the run 0.
    name: "records",
    columns: [
      "run bigint NOT NULL",
      `collection ${name} NOT NULL`,
      `id ${name} NOT NULL`,
      `revision ${name} NOT NULL`,
      `record ${text} NOT NULL`,
    ],
    key: "run, collection, id",
  },
  {
    name: "schedules",
    columns: [`id ${name} NOT NULL`, `revision ${name} NOT NULL`, "due bigint", `record ${text} NOT NULL`],
    key: "id",
    indexes: { by_due: { on: "due", only: "due IS NOT NULL" } },
  },
  {
    // See writers.ts.
    name: "writers",
    columns: [
      `id ${name} NOT NULL`,
      "commits bigint NOT NULL",
      `answer ${text}`,
      "seen_at bigint NOT NULL",
      ...["pending", "running", "waiting", "blocked", "completed", "failed", "cancelled"].map(
        (status) => `${status} bigint NOT NULL`,
      ),
    ],
    key: "id",
  },
  {
    // See roster.ts.
    name: "workers",
    columns: [`id ${name} NOT NULL`, "is_gone smallint NOT NULL", "changed_at bigint NOT NULL", "expires_at bigint"],
    key: "id",
  },
];

/** Two such columns and a number fit one key of InnoDB (3,072 bytes) and of PostgreSQL (about 2,700). */
export const MAX_NAME_BYTES = 1024;

/**
 * MySQL would cut a longer name short, PostgreSQL would refuse a NUL, and both would store every lone surrogate as the
 * same character. Tabs and newlines separate the fields of a write to PostgreSQL.
 */
export function storableName(name: string): string {
  if (name.length <= MAX_NAME_BYTES && !/[^ -~]/.test(name)) return name;
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES && !/[\p{Cc}\p{Cs}]/u.test(name)) return name;
  throw new ValidationError(
    `${show(name)} can't be stored as a name, which is printable text of up to ${MAX_NAME_BYTES} bytes.`,
  );
}

export const digestOf = (text: string): string =>
  createHash("sha256").update(text, "utf16le").digest("hex").slice(0, 32);

/** A build is any text, so it is stored as a digest. */
export const buildKey = (build: string | undefined): string => (build === undefined ? "" : digestOf(build));

/** A due time that has come by every clock. Only a worker that takes the run puts it off, so no write can lose it. */
export const AT_ONCE = 0;

/** A time as a whole number that a column holds. */
export const storableTime = (time: number): number =>
  Math.max(Math.min(Math.ceil(time), Number.MAX_SAFE_INTEGER), Number.MIN_SAFE_INTEGER);

export const storableDue = (due: number | undefined): number | null => (due === undefined ? null : storableTime(due));
