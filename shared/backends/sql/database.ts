import { setTimeout as sleep } from "node:timers/promises";
import { PerdureError, StorageError } from "../../base/errors.js";
import { type Connection, codeOf, type Dialect, type Fault, type Session, type Span } from "./dialect.js";
import { noAnswerIn, SILENCE } from "./driver.js";
import { Lender } from "./lender.js";
import { QuickCommits } from "./quick-commits.js";
import { raw } from "./statement.js";

export interface SqlOptions {
  /** With false, the tables are neither made nor migrated, and it is an error if they need to be. */
  create?: boolean;
  /** Writes nothing. The tables have to exist. */
  readOnly?: boolean;
}

/** How long a request outlasts a server that is away, or a run that is locked. */
export const PATIENCE = 30_000;

export const backOff = (tries: number): number => Math.min(1.5 ** tries, 250) * (0.5 + Math.random() / 2);

/** Gives up on the connection if `work` hasn't ended in time. */
export function unlessSilent<T>(work: Promise<T>, limit = SILENCE): Promise<T> {
  return new Promise((resolve, reject) => {
    // If it was this process that stood still, the answer is waiting to be read.
    const timer = setTimeout(() => setImmediate(() => reject(noAnswerIn(limit))), limit);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** The server as the store sees it: with its tables in place, and with faults that pass tried again. */
export class Database {
  /** The database's name on the server, once it has been opened. */
  private name?: string;
  private opening?: Promise<void>;
  private readonly lender: Lender;
  readonly quick?: QuickCommits;

  constructor(
    readonly dialect: Dialect,
    private readonly options: SqlOptions,
  ) {
    this.lender = new Lender(
      () => this.connect(),
      (error) => this.faultOf(error) === "lost",
    );
    this.quick = dialect.quick && new QuickCommits(dialect, dialect.quick);
  }

  get isOpen(): boolean {
    return this.name !== undefined;
  }

  /** Until this has worked once nothing is tried again, so that a wrong address is reported at once. */
  async open(connect = () => this.dialect.connect()): Promise<void> {
    if (this.isOpen) return;
    this.opening ??= this.prepare(connect).finally(() => {
      this.opening = undefined;
    });
    await this.opening;
  }

  /** Opens it without the pool, all of whose connections may be held by callers that are waiting for this. */
  async openBeside(session: Session): Promise<void> {
    if (!this.isOpen) await this.prepare(() => this.dialect.connectApart());
    const { database } = await this.dialect.inspect(session);
    if (database === this.name) return;
    throw new StorageError(
      `The transaction is on the database "${database}", but the runs are in ${this.dialect.place}. Both must be in one database.`,
    );
  }

  checkWritable(): void {
    if (this.options.readOnly) throw new StorageError(`${this.dialect.place} was opened only for reading.`);
  }

  /** Lends a connection for one try. Errors are the driver's. */
  use<T>(work: (connection: Connection) => Promise<T>, span: Span = "brief"): Promise<T> {
    return this.lender.lend(work, span);
  }

  /** Commits unless `work` throws. */
  async inTransaction<T>(connection: Connection, work: () => Promise<T>, span: Span = "brief"): Promise<T> {
    try {
      await this.dialect.begin(connection, span);
      const value = await work();
      await this.dialect.end(connection, "COMMIT");
      return value;
    } catch (error) {
      await this.rollBack(connection);
      throw error;
    }
  }

  /** Closing the connection rolls back too, and doesn't wait for a statement that is still running. */
  rollBack(connection: Connection): Promise<void> {
    return unlessSilent(this.dialect.end(connection, "ROLLBACK"), 2000).catch(() => connection.release(true));
  }

  /** For work that does no harm if it is repeated. */
  async retrying<T>(
    work: (connection: Connection) => Promise<T>,
    { patience = PATIENCE, span }: { patience?: number; span?: Span } = {},
  ): Promise<T> {
    if (!this.isOpen) await this.open();
    for (let tries = 1, deadline = performance.now() + patience; ; tries++) {
      try {
        return await this.use(work, span);
      } catch (error) {
        if (this.faultOf(error) === "refused" || performance.now() > deadline) throw this.explain(error);
        await sleep(backOff(tries));
      }
    }
  }

  /** One transaction of the work in the background, which comes round again by itself. */
  chore<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.retrying((connection) => this.inTransaction(connection, () => work(connection)), { patience: 500 });
  }

  faultOf(error: unknown): Fault {
    return error instanceof PerdureError ? "refused" : this.dialect.faultOf(error);
  }

  explain(error: unknown, consequence = ""): Error {
    if (error instanceof PerdureError) return error;
    const { dialect } = this;
    const code = codeOf(error);
    const reason = (error as Error).message?.replace(/\.$/, "") || "the connection failed";
    const advice =
      dialect.adviceFor(error) ??
      (this.faultOf(error) === "lost" ? "Check that the server is up, and the host and port." : "");
    const sentences = [`Can't use ${dialect.place}: ${reason}${code && ` (${code})`}.`, advice, consequence];
    return new StorageError(sentences.filter(Boolean).join(" "), { cause: error });
  }

  async close(): Promise<void> {
    await this.opening?.catch(() => {});
    const { lender, quick } = this;
    // While one is waited for, a late request may take a connection from the other.
    do await Promise.all([lender.idle(), quick?.idle()]);
    while (!lender.isIdle || quick?.isIdle === false);
    await this.dialect.disconnect();
  }

  private async connect(): Promise<Connection> {
    try {
      return await this.dialect.connect();
    } catch (error) {
      this.quick?.giveWay();
      throw error;
    }
  }

  private async prepare(connect: () => Promise<Connection>): Promise<void> {
    const { dialect } = this;
    let connection: Connection | undefined;
    try {
      const session = await connect();
      connection = session;
      const { database, version } = await unlessSilent(dialect.inspect(session));
      if (this.stepsFrom(version).length > 0) {
        await dialect.whileMigrating(session, async () => {
          // Another process may have come first.
          for (const step of this.stepsFrom((await dialect.inspect(session)).version)) await session.query(raw(step));
        });
      }
      this.name = database;
      connection.release();
    } catch (error) {
      connection?.release(true);
      throw this.explain(error);
    }
  }

  private stepsFrom(version: number): string[] {
    const { place, migrations } = this.dialect;
    if (version > migrations.length) {
      throw new StorageError(
        `The tables in ${place} were written by a newer Perdure (format ${version}; this one reads up to ${migrations.length}). They were left as they are; upgrade Perdure.`,
      );
    }
    if (version < migrations.length && (this.options.readOnly || this.options.create === false)) {
      throw new StorageError(
        version === 0
          ? `There are no tables of Perdure in ${place}. A worker creates them, or \`perdure schema\` prints their SQL.`
          : `The tables in ${place} have the older format ${version}. A worker migrates them, or \`perdure schema --from ${version}\` prints the SQL.`,
      );
    }
    return migrations.slice(version).flat();
  }
}
