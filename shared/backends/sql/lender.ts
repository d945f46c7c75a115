import type { Connection, Span } from "./dialect.js";
import { noAnswerIn, SILENCE } from "./driver.js";

/** After a longer gap between rounds it was this process that stood still, and answers may be waiting to be read. */
const LONGEST_ROUND = 5000;

/**
 * Lends the pool's connections, and cuts one that stays silent. A step's commit follows closely on the last, and to go
 * through the pool and set a timer for each would take longer than the step. So a connection of the store's own pool
 * is kept at hand for a moment, and one timer makes the rounds of them all.
 */
export class Lender {
  /** Each with the value of `watched` by which it has to be back. */
  private readonly lent = new Map<Connection, number>();
  private readonly atHand: Connection[] = [];
  /** How many of those, from the first, have not been used since the last round. */
  private unused = 0;
  private connecting = 0;
  /** The length of all rounds so far, in milliseconds. */
  private watched = 0;
  private lastRoundAt = 0;
  private timer?: NodeJS.Timeout;
  private readonly idleWaiters: (() => void)[] = [];

  /** A connection goes back once it has been unused for a whole `round`, in milliseconds. */
  constructor(
    private readonly connect: () => Promise<Connection>,
    private readonly isLost: (error: unknown) => boolean,
    private readonly round = 50,
  ) {}

  /** Whether `lend` would give a connection that it has given before. */
  get hasOneAtHand(): boolean {
    return this.atHand.at(-1)?.ownSocket?.writable === true;
  }

  /** Whether every connection is back in the pool. */
  get isIdle(): boolean {
    return this.lent.size + this.atHand.length + this.connecting === 0;
  }

  async lend<T>(work: (connection: Connection) => Promise<T>, span: Span): Promise<T> {
    let connection = this.takeAtHand();
    if (!connection) {
      this.connecting++;
      try {
        connection = await this.connect();
      } finally {
        this.connecting--;
        if (!connection) this.tellIfIdle();
      }
    }
    this.lent.set(connection, span === "brief" ? this.watched + SILENCE : Infinity);
    if (!this.timer) this.startRounds();
    try {
      const value = await work(connection);
      this.takeBack(connection);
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

  private takeAtHand(): Connection | undefined {
    for (let connection = this.atHand.pop(); connection; connection = this.atHand.pop()) {
      this.unused = Math.min(this.unused, this.atHand.length);
      if (connection.ownSocket?.writable) {
        connection.ownSocket.ref();
        return connection;
      }
      connection.release(true);
    }
    return undefined;
  }

  private takeBack(connection: Connection): void {
    // Whoever is connecting may be waiting for this very one.
    if (connection.ownSocket?.writable && this.connecting === 0 && connection.isFree()) {
      connection.ownSocket.unref();
      this.atHand.push(connection);
    } else connection.release();
  }

  private startRounds(): void {
    this.lastRoundAt = performance.now();
    this.timer = setInterval(() => this.makeRound(), this.round).unref();
  }

  private tellIfIdle(): void {
    if (this.idleWaiters.length > 0) for (const resolve of this.idleWaiters.splice(0)) resolve();
  }

  private makeRound(): void {
    const now = performance.now();
    this.watched += Math.min(now - this.lastRoundAt, LONGEST_ROUND);
    this.lastRoundAt = now;
    for (const [connection, last] of this.lent) if (this.watched > last) connection.release(true, noAnswerIn(SILENCE));
    for (const connection of this.atHand.splice(0, this.unused)) connection.release();
    this.unused = this.atHand.length;
    if (this.lent.size + this.atHand.length > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
