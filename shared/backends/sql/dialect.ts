// All that differs between the servers and their drivers.
import type { Socket } from "node:net";
import type { RunRef, Status } from "../../history/run.js";
import type { Sql, Value } from "./statement.js";
import type { TableName } from "./tables.js";

/** Every column comes as text, whatever the user's pool is set to do. */
export type Row = (string | null)[];

export interface Answer {
  rows: Row[];
  /** How many rows a write matched. */
  count: number;
}

export interface Session {
  query(statement: Sql): Promise<Answer>;
}

export interface Connection extends Session {
  /** The driver's own object. */
  readonly native: object;
  /** Set only if it is of the store's own pool, for whose connections no other code waits. */
  readonly ownSocket?: Socket;
  /** Gives it back, or with `discard` closes it. Only the first call counts. Its queries then fail with `reason`. */
  release(discard?: boolean, reason?: Error): void;
  /** Whether it hasn't been released, and has no query under way. */
  isFree(): boolean;
}

/**
 * `lost`: the connection broke or couldn't be made. `conflict`: the server rolled back to end a deadlock, or for a
 * snapshot that is out of date. `locked`: a lock took too long. `refused`: trying again won't help.
 */
export type Fault = "lost" | "conflict" | "locked" | "refused";

/** `brief` transactions are the store's own. They give up on a lock soon, and the server ends one that stalls. */
export type Span = "brief" | "open-ended";

/** The writes that nearly all steps are made of, in the case that nothing stands in their way. */
export type PlainChange =
  | {
      type: "entry";
      incarnation: string;
      slot: number;
      status: Status;
      /** The status that the writer expects the run to have now, if it has one in mind. */
      statusBefore: Status | undefined;
      /** The values of `RUN_COLUMNS`. At slot 0 they make a new run. */
      columns: Value[];
      /** A stored due time from this one up to the new one may stay. */
      keepDueFrom: number;
      entry: string;
      done: readonly number[];
      tasks: readonly { task: number; lane: string; family: string; message: string }[];
    }
  /** Only for a task that is in the state `from`. */
  | { type: "task"; run: RunRef; task: number; from: string; to: string; record: string };

/** A faster form of `storePlain`, for one step of one run. See quick-commits.ts. */
export interface QuickStatements {
  /** What a session must have run before it is given these statements. It is then fit for no others. */
  readonly settings: Sql;
  /** Whether the connection keeps one session of the server. */
  isDirect(connection: Connection): Promise<boolean>;
  /**
   * Nothing if there is no statement for these changes. One that counts no rows has stored nothing, and any other has
   * stored them all. It fails unless the writer has a row.
   */
  statementFor(writer: string, serial: number, changes: readonly PlainChange[]): Sql | undefined;
}

export interface Dialect {
  /** Names the database in messages. It holds no password. */
  readonly place: string;
  readonly poolSize: number;

  connect(): Promise<Connection>;
  /** A connection outside the pool. While it is idle, it doesn't keep the process alive. */
  connectApart(): Promise<Connection>;
  /** Closes the pool, unless it is the user's. A later `connect` opens another. */
  disconnect(): Promise<void>;
  /** Throws `ValidationError` unless this is one connection of the driver. */
  adopt(native: unknown): Session & { native: object };

  faultOf(error: unknown): Fault;
  /** What the user can do about it, if that is known. */
  adviceFor(error: unknown): string | undefined;

  /** Refuses a server that can't hold the store. `version` is that of the tables, or 0 if there are none. */
  inspect(session: Session): Promise<{ database: string; version: number }>;
  /** The statements that take the tables from each version, its index, to the next. */
  readonly migrations: readonly (readonly string[])[];
  /** Runs `migrate` while no other process does. */
  whileMigrating(session: Session, migrate: () => Promise<void>): Promise<void>;

  /** At READ COMMITTED, where a statement sees all that was committed before it. */
  begin(session: Session, span: Span): Promise<void>;
  end(session: Session, how: "COMMIT" | "ROLLBACK"): Promise<void>;
  /** Sets a savepoint. Gives false if the session is in no transaction. */
  savepoint(session: Session, name: Sql): Promise<boolean>;

  table(name: TableName): Sql;
  /** The table, for a statement that must reach its rows by the primary key, so as to wait for no others. */
  byKey(name: TableName): Sql;
  /** `DELETE FROM` it, in the same way. */
  deleteByKey(name: TableName): Sql;
  /** An insert that leaves out the rows whose key is taken, and doesn't count them. */
  insertNew(name: TableName, columns: string, rows: Sql): Sql;
  /** Ends an insert: a row whose key is taken gets these columns replaced or added to. With none, it stays as it is. */
  onConflict(name: TableName, key: string, replace: readonly string[], add?: readonly string[]): Sql;
  /** Ends a query that has to see what a write would, even if the transaction reads from an older snapshot. */
  readonly latest: Sql;
  /** Milliseconds by the server's clock. */
  readonly now: Sql;

  /** Whether the connection keeps one session of the server, as it doesn't behind a pooler. */
  hasOwnSession(connection: Connection): Promise<boolean>;
  /** An expression that takes a lock until the session ends, and is 1 if it did. */
  holdLock(name: string): Sql;
  /** An expression that is 1 if no session holds that lock. */
  isLockFree(name: string): Sql;

  /**
   * Stores changes and the writer's receipt with one statement, as its own transaction. The answer has a "y" for each
   * change that was stored. The others are left for the general way, which finds out why.
   */
  storePlain?(writer: string, serial: number, changes: readonly PlainChange[]): Sql;

  /** Only on the store's own pool. */
  readonly quick?: QuickStatements;

  /** Leases a lane's first free tasks with one statement. Its rows are their runs, numbers and messages, in order. */
  leaseTasks?(lane: string, limit: number, duration: number): Sql;

  readonly notices?: {
    send(text: string): Sql;
    listen(connection: Connection, onNotice: (text: string) => void, onLost: () => void): Promise<void>;
  };
}

const NETWORK_CODES = /^(ECONN|EPIPE$|ETIMEDOUT$|EHOST|ENET|ENOTFOUND$|EAI_AGAIN$|EADDRNOTAVAIL$|ENOENT$)/;

export const codeOf = (error: unknown): string => String((error as { code?: unknown } | undefined)?.code ?? "");

export const isNetworkError = (error: unknown): boolean => NETWORK_CODES.test(codeOf(error));
