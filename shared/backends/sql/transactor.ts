import { StorageError } from "../../base/errors.js";
import type { Result } from "../../history/messages.js";
import type { RunRef } from "../../history/run.js";
import { changeTask } from "../../store/task-change.js";
import { type Database, unlessSilent } from "./database.js";
import type { Connection } from "./dialect.js";
import { raw, sql } from "./statement.js";

const SAVEPOINT = raw("perdure_activity");
const NOT_THE_HANDLERS = new Set<unknown>(["release", "end", "destroy", "commit", "rollback", "beginTransaction"]);

/** The driver's connection for as long as `isOpen` holds. Afterwards it serves other work. */
function lend(native: object, isOpen: () => boolean): object {
  return new Proxy(native, {
    get(target, name) {
      const member: unknown = Reflect.get(target, name);
      if (typeof member !== "function" || name === "constructor") return member;
      return (...args: unknown[]) => {
        if (NOT_THE_HANDLERS.has(name)) {
          throw new StorageError(`Don't call ${String(name)}() on ctx.transaction: Perdure ends it with the attempt.`);
        }
        if (isOpen()) return member.apply(target, args);
        const error = new StorageError("ctx.transaction was used after its attempt had ended. Nothing was written.");
        if (name === "query" || name === "execute") return Promise.reject(error);
        throw error;
      };
    },
  });
}

/** Runs transactional activities. They get half of the pool at most, so that the engine's own writes go on. */
export class Transactor {
  private free: number;
  private readonly waiting: (() => void)[] = [];
  private readonly running = new Set<{ id: string; task: number }>();

  constructor(private readonly database: Database) {
    this.free = Math.max(Math.floor(database.dialect.poolSize / 2), 1);
  }

  /** A task of this run whose transaction may be open. */
  taskOf(id: string): number | undefined {
    for (const attempt of this.running) if (attempt.id === id) return attempt.task;
    return undefined;
  }

  async transact(run: RunRef, task: number, work: (connection: unknown) => Promise<Result>): Promise<Result> {
    const { database } = this;
    database.checkWritable();
    if (this.free-- <= 0) await new Promise<void>((resolve) => this.waiting.push(resolve));
    const attempt = { id: run.id, task };
    this.running.add(attempt);
    try {
      // The handler runs once. What comes before it is tried again, since an idle connection may have been cut.
      const ended = await database.retrying((connection) => this.attempt(connection, run, task, work), {
        span: "open-ended",
      });
      if ("error" in ended) throw ended.error;
      return ended.result;
    } finally {
      this.running.delete(attempt);
      this.free++;
      this.waiting.shift()?.();
    }
  }

  private async attempt(
    connection: Connection,
    run: RunRef,
    task: number,
    work: (connection: unknown) => Promise<Result>,
  ): Promise<{ result: Result } | { error: unknown }> {
    const { database } = this;
    await unlessSilent(database.dialect.begin(connection, "open-ended"));
    await unlessSilent(database.dialect.savepoint(connection, SAVEPOINT));
    let isOpen = true;
    try {
      const result = await work(lend(connection.native, () => isOpen)).finally(() => {
        isOpen = false;
      });
      const isStored =
        result.outcome.type === "completed" &&
        (await unlessSilent(this.commit(connection, run, task, result)).catch((error: unknown) => {
          throw database.explain(error);
        }));
      if (!isStored) await database.rollBack(connection);
      return { result };
    } catch (error) {
      connection.release(true);
      return { error };
    }
  }

  /** Gives false if the task is no longer claimed. */
  private async commit(connection: Connection, run: RunRef, task: number, result: Result): Promise<boolean> {
    const { database } = this;
    const { dialect } = database;
    await connection.query(sql`RELEASE SAVEPOINT ${SAVEPOINT}`).catch((cause: unknown) => {
      if (database.faultOf(cause) === "lost") throw cause;
      throw new StorageError(
        `A transactional activity of run "${run.id}" returned, but its transaction had ended or failed. Its handler must not commit or roll back, nor go on after a statement that failed the transaction.`,
        { cause },
      );
    });
    const { rows } = await connection.query(
      sql`SELECT n FROM ${dialect.table("runs")} WHERE id = ${run.id} AND incarnation = ${run.incarnation}`,
    );
    const record = JSON.stringify(changeTask(task, undefined, { type: "finish", result }));
    const { count } = await connection.query(
      sql`UPDATE ${dialect.byKey("tasks")} SET state = 'finished', record = ${record}
        WHERE run = ${Number(rows[0]?.[0] ?? 0)} AND task = ${task} AND state = 'claimed'`,
    );
    if (count === 1) await dialect.end(connection, "COMMIT");
    return count === 1;
  }
}
