import type { Connection, Dialect, PlainChange, QuickStatements } from "./dialect.js";
import { Lender } from "./lender.js";
import type { Receipt } from "./writers.js";

/** A connection takes longer to set up than a few commits save. So it takes this many, with no `PAUSE` between. */
export const STREAK = 10;
/** After this long without a commit the connection is closed, and no two are set up within this time. */
export const PAUSE = 5000;
/** How long it does without a connection once the server has had none for other work. */
const GIVING_WAY = 60_000;

/**
 * Stores the steps of a run that has the store to itself, and so waits for the whole of each commit. It keeps one
 * connection of the pool for them, whose session has their settings. Whatever it doesn't store goes the usual way.
 */
export class QuickCommits {
  private readonly lender = new Lender(
    () => this.connect(),
    () => true,
    PAUSE,
  );
  private streak = 0;
  private lastAt = -Infinity;
  private nextSetUp = 0;
  private givesWayUntil = 0;

  constructor(
    private readonly dialect: Dialect,
    private readonly statements: QuickStatements,
  ) {}

  /** Gives whether the changes and the receipt are stored. It throws only if the connection was lost, and so it can't tell. */
  async store({ writer, serial }: Receipt, changes: readonly PlainChange[]): Promise<boolean> {
    const statement = this.statements.statementFor(writer, serial, changes);
    // A writer has no row before its first commit, and may have none after a long pause.
    if (!statement || !this.isReady() || serial === 1) return false;
    try {
      return (await this.lender.lend((connection) => connection.query(statement), "brief")).count > 0;
    } catch (error) {
      if (this.dialect.faultOf(error) === "lost") throw error;
      return false;
    }
  }

  get isIdle(): boolean {
    return this.lender.isIdle;
  }

  /** Its connection may be the last that the server allows. */
  giveWay(): void {
    this.givesWayUntil = performance.now() + GIVING_WAY;
    void this.idle();
  }

  /** Resolves once its connection is closed. */
  idle(): Promise<void> {
    return this.lender.idle();
  }

  /** No commit waits for the connection to be set up. */
  private isReady(): boolean {
    const now = performance.now();
    if (now < this.givesWayUntil) return false;
    this.streak = now - this.lastAt < PAUSE ? this.streak + 1 : 1;
    this.lastAt = now;
    if (this.lender.hasOneAtHand) return this.streak > 1;
    if (this.streak >= STREAK && now >= this.nextSetUp) void this.setUp();
    return false;
  }

  private async setUp(): Promise<void> {
    this.nextSetUp = Infinity;
    let isPossible = true;
    const prepare = async (connection: Connection) => {
      // Behind a pooler, the settings would be left to other clients.
      isPossible = connection.ownSocket !== undefined && (await this.statements.isDirect(connection));
      if (isPossible) await connection.query(this.statements.settings);
      else connection.release();
    };
    // The usual way meets the same fault, and has someone to tell.
    await this.lender.lend(prepare, "brief").catch(() => {});
    if (isPossible) this.nextSetUp = performance.now() + PAUSE;
  }

  /** It never goes back to the pool, where a transactional activity could get its settings. */
  private async connect(): Promise<Connection> {
    const connection = await this.dialect.connect();
    return { ...connection, release: (_, reason) => connection.release(true, reason) };
  }
}
