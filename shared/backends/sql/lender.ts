import type { Connection, Dialect, Span } from "./dialect.js";
import { noAnswerIn, SILENCE } from "./driver.js";

const ROUND = 50;

/**
 * Lends the pool's connections, and cuts one that stays silent. A step's commit follows closely on the last, and to go
 * through the pool and set a timer for each would take longer than the step. So a connection of the store's own pool
 * is kept at hand for a moment, and one timer makes the rounds of them all.
 */
export class Lender {
  /** Each with the round by which it has to be back. Rounds don't pass while this process stands still. */
  private readonly lent = new Map<Connection, number>();
  private readonly atHand: Connection[] = [];
  /** How many of those, from the first, have not been used since the last round. */
  private unused = 0;
  private connecting = 0;
  private round = 0;
  private timer?: NodeJS.Timeout;
  private readonly idleWaiters: (() => void)[] = [];

  constructor(
    private readonly dialect: Dialect,
    private readonly isLost: (error: unknown) => boolean,
  ) {}

  async lend<T>(work: (connection: Connection) => Promise<T>, span: Span): Promise<T> {
    let connection = this.atHand.pop();
    this.unused = Math.min(this.unused, this.atHand.length);
    if (!connection) {
      this.connecting++;
      try {
        connection = await this.dialect.connect();
      } finally {
        this.connecting--;
        if (!connection) this.tellIfIdle();
      }
    }
    this.lent.set(connection, span === "brief" ? this.round + SILENCE / ROUND : Infinity);
    this.timer ??= setInterval(() => this.makeRound(), ROUND).unref();
    try {
      const value = await work(connection);
      // Whoever is connecting may be waiting for this very one.
      if (this.dialect.ownsPool && this.connecting === 0 && connection.isFree()) this.atHand.push(connection);
      else connection.release();
      return value;
    } catch (error) {
      connection.release(this.isLost(error));
      throw error;
    } finally {
      this.lent.delete(connection);
      this.tellIfIdle();
    }
  }

  /** Resolves once every connection is back in the pool. */
  async idle(): Promise<void> {
    while (this.lent.size + this.connecting > 0) await new Promise<void>((resolve) => this.idleWaiters.push(resolve));
    this.unused = this.atHand.length;
    this.makeRound();
  }

  private tellIfIdle(): void {
    if (this.idleWaiters.length > 0) for (const resolve of this.idleWaiters.splice(0)) resolve();
  }

  private makeRound(): void {
    this.round++;
    for (const [connection, last] of this.lent) if (this.round > last) connection.release(true, noAnswerIn(SILENCE));
    for (const connection of this.atHand.splice(0, this.unused)) connection.release();
    this.unused = this.atHand.length;
    if (this.lent.size + this.atHand.length > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
