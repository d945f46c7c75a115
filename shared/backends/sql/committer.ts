import { StorageError } from "../../base/errors.js";
import { Batch, BUSY, type Write } from "./batch.js";
import type { Database } from "./database.js";
import type { Connection, PlainChange } from "./dialect.js";
import { Receipt } from "./writers.js";

export class InDoubt extends StorageError {}

/** `general` takes any writes. `plain` takes those that `storePlain` can make, and so does `quick` if they are alone. */
export type Way = "general" | "plain" | "quick";

/** Makes one commit at a call, and finds out by its receipt what became of one whose answer was lost. */
export class Committer {
  private readonly receipts: Receipt[] = [];

  constructor(private readonly database: Database) {}

  /** Gives each write's answer once they are durable. If it throws anything but `InDoubt`, nothing was stored. */
  store(writes: readonly Write[], way: Way): Promise<unknown[]> {
    const receipt = this.receipts.pop() ?? new Receipt();
    return way === "general" ? this.storeGenerally(writes, receipt) : this.storePlainly(writes, receipt, way);
  }

  private async storeGenerally(writes: readonly Write[], receipt: Receipt): Promise<unknown[]> {
    const { database } = this;
    let answers: unknown[] = [];
    let mayHaveCommitted = false;
    const commit = (connection: Connection) =>
      database.inTransaction(connection, async () => {
        const batch = new Batch(database.dialect, connection);
        answers = await batch.run(writes, false);
        await receipt.write(database.dialect, connection, batch.tally);
        mayHaveCommitted = true;
      });
    try {
      await database.use(commit);
    } catch (error) {
      if (!mayHaveCommitted) throw error;
      await this.recover(receipt, error);
    }
    this.receipts.push(receipt.next());
    return answers;
  }

  /** A write that wasn't stored is answered with `BUSY`, and is left for the general way. */
  private async storePlainly(writes: readonly Write[], receipt: Receipt, way: Way): Promise<unknown[]> {
    const { database } = this;
    const changes = writes.map(({ plain }) => plain?.change as PlainChange);
    const quick = way === "quick" ? database.quick : undefined;
    let mayHaveCommitted = true;
    let answer: string;
    try {
      if (quick && (await quick.store(receipt, changes))) answer = "y".repeat(changes.length);
      else {
        mayHaveCommitted = false;
        const { dialect } = database;
        const statement = (dialect as Required<typeof dialect>).storePlain(receipt.writer, receipt.serial, changes);
        const { rows } = await database.use((connection) => {
          mayHaveCommitted = true;
          return connection.query(statement);
        });
        answer = rows[0]?.[0] as string;
      }
    } catch (error) {
      if (!mayHaveCommitted) throw error;
      answer = await this.recover(receipt, error);
    }
    this.receipts.push(receipt.next());
    return writes.map(({ plain }, index) => (answer[index] === "y" ? plain?.value : BUSY));
  }

  /** Gives the commit's answer if it happened in spite of `error`, and throws that if it didn't. */
  private async recover(receipt: Receipt, error: unknown): Promise<string> {
    const { database } = this;
    if (database.faultOf(error) !== "lost") throw error;
    const answer = await database
      .retrying((connection) => database.inTransaction(connection, () => receipt.recover(database.dialect, connection)))
      .catch((cause: Error) => {
        throw new InDoubt(
          `${cause.message} The connection broke during a commit, which may or may not have happened.`,
          {
            cause,
          },
        );
      });
    if (answer === null) throw error;
    return answer;
  }
}
