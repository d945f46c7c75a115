import type { Socket } from "node:net";
import type { Connection as Native, Pool, PoolConnection, QueryOptions, ResultSetHeader } from "mysql2";
import { StorageError, ValidationError } from "../../base/errors.js";
import { unlessSilent } from "../sql/database.js";
import type { Connection, Row, Session } from "../sql/dialect.js";
import { CONNECT_TIMEOUT, loadDriver, POOL_SIZE, refOnlyInUse, toConnection } from "../sql/driver.js";
import { raw, type Sql, type Value } from "../sql/statement.js";
import { parseUrl, withoutSecrets } from "../sql/url.js";

/** Up to this many characters of values go into the statement's text, which saves a round trip. */
const MAX_INLINE = 100_000;

const AS_TEXT: Omit<QueryOptions, "sql"> = {
  rowsAsArray: true,
  nestTables: false,
  typeCast: (field) => field.string("utf8"),
};

/** A connection that breaks while it is idle tells of it by an event, which would end the process if no one listened. */
const ignore = () => {};

/** Hexadecimal means the same under every character set and sql_mode, as an escaped string doesn't. */
const literal = (value: Value) =>
  typeof value === "string" ? `X'${Buffer.from(value).toString("hex")}'` : String(value);

const autocommitting = new WeakSet<Native>();

const socketOf = (native: Native) => (native as unknown as { stream: Socket }).stream;

interface PoolInside {
  config: { connectionLimit: number; connectionConfig: Record<string, unknown> };
}

function send(native: Native, how: "query" | "execute", options: QueryOptions) {
  return new Promise<{ rows: Row[]; count: number; status?: number }>((resolve, reject) => {
    native[how](options, (error: Error | null, answer: unknown) => {
      if (error) reject(error);
      else if (Array.isArray(answer)) resolve({ rows: answer, count: answer.length });
      else {
        const { affectedRows, serverStatus } = answer as ResultSetHeader;
        resolve({ rows: [], count: affectedRows, status: serverStatus });
      }
    });
  });
}

async function query(native: Native, statement: Sql) {
  const size = statement.values.reduce<number>((sum, value) => sum + (typeof value === "string" ? value.length : 0), 0);
  const isQuery = statement.texts[0]?.startsWith("SELECT");
  if (isQuery || size <= MAX_INLINE) return send(native, "query", { sql: statement.render(literal), ...AS_TEXT });

  const sql = statement.render((value) => (typeof value === "string" ? "?" : literal(value)));
  const values = statement.values.flatMap((value) => (typeof value === "string" ? [Buffer.from(value)] : []));
  // The server would answer a packet that is too large by closing the connection.
  const bytes = values.reduce((sum, { length }) => sum + length + 16, sql.length);
  const limit = Number((await send(native, "query", { sql: "SELECT @@max_allowed_packet", ...AS_TEXT })).rows[0]?.[0]);
  if (bytes > limit) {
    throw new StorageError(
      `A write of ${bytes} bytes is larger than the server's max_allowed_packet of ${limit}. Set that to 16M or more.`,
    );
  }
  try {
    return await send(native, "execute", { sql, values });
  } finally {
    // Such statements are seldom alike, and the server keeps only so many.
    try {
      native.unprepare({ sql } as unknown as string);
    } catch {
      // The connection is closed, and has taken the statement with it.
    }
  }
}

const sessionOf = (native: Native): Session => ({ query: (statement) => query(native, statement) });

/** The connections of the package `mysql2`, from a URL or from the user's pool. */
export class MysqlConnections {
  readonly place: string;
  readonly poolSize: number;
  private ownPool?: Promise<Pool>;
  readonly #source: string | Pool;

  constructor(source: unknown) {
    // A pool of mysql2/promise wraps the plain one.
    const pool = ((source as { pool?: unknown } | undefined)?.pool ?? source) as (Pool & PoolInside) | undefined;
    if (typeof source === "string") {
      parseUrl("mysql", source);
      this.#source = source;
      this.place = withoutSecrets(source);
      this.poolSize = POOL_SIZE;
    } else if (typeof pool?.getConnection === "function" && pool.config?.connectionConfig) {
      const { host, port, database = "" } = pool.config.connectionConfig;
      this.#source = pool;
      this.place = `mysql://${host}:${port}/${database}`;
      this.poolSize = pool.config.connectionLimit || Infinity;
    } else {
      throw new ValidationError("mysql needs a URL such as mysql://user:password@host/database, or a pool of mysql2.");
    }
  }

  async connect(): Promise<Connection> {
    const pool = await this.pool();
    const native = await new Promise<PoolConnection>((resolve, reject) =>
      pool.getConnection((error, connection) => (error ? reject(error) : resolve(connection))),
    );
    if (!native.listeners("error").includes(ignore)) native.on("error", ignore);
    const socket = pool === this.#source ? undefined : socketOf(native).ref();
    let mustReset = false;
    const release = (discard: boolean) => {
      // A process that is done with the store can end without closing it.
      socket?.unref();
      if (!discard && mustReset) native.query("SET autocommit = 0", ignore);
      if (!discard) return native.release();
      native.destroy();
      socketOf(native).destroy();
    };
    const connection = toConnection(native.promise(), sessionOf(native), release, socket);
    if (autocommitting.has(native)) return connection;
    try {
      // Without autocommit a read would open a snapshot, and every later read would be as old as that.
      mustReset = (await unlessSilent(connection.query(raw("SELECT @@autocommit")))).rows[0]?.[0] === "0";
      if (mustReset) await unlessSilent(connection.query(raw("SET autocommit = 1")));
      else autocommitting.add(native);
      return connection;
    } catch (error) {
      connection.release(true);
      throw error;
    }
  }

  async connectApart(): Promise<Connection> {
    const { connectionConfig } = ((await this.pool()) as Pool & PoolInside).config;
    const driver = await loadDriver("mysql2", () => import("mysql2"));
    const config = Object.assign(Object.create(Object.getPrototypeOf(connectionConfig)), connectionConfig);
    const Plain = (driver.Connection ?? driver.default.Connection) as unknown as new (options: object) => Native;
    const native = new Plain({ config }).on("error", ignore);
    await new Promise((resolve, reject) => native.connect((error) => (error ? reject(error) : resolve(native))));
    return toConnection(native, refOnlyInUse(sessionOf(native), socketOf(native)), (discard) =>
      discard ? socketOf(native).destroy() : native.end(ignore),
    );
  }

  async disconnect(): Promise<void> {
    const opening = this.ownPool;
    this.ownPool = undefined;
    // This only says goodbye on connections that are idle, and don't keep the process alive, so it isn't awaited.
    (await opening?.catch(ignore))?.end(ignore);
  }

  adopt(given: unknown): Session & { native: object } {
    // A connection of mysql2/promise wraps the plain one.
    const native = ((given as { connection?: unknown } | undefined)?.connection ?? given) as Native | undefined;
    if (typeof native?.beginTransaction === "function" && typeof native.promise === "function") {
      return { ...sessionOf(native), native };
    }
    throw new ValidationError(
      "The transaction must be a connection of mysql2, such as pool.getConnection() gives, on which a transaction has been begun. A pool won't do: it sends each query to any connection.",
    );
  }

  private pool(): Pool | Promise<Pool> {
    const source = this.#source;
    if (typeof source !== "string") return source;
    this.ownPool ??= loadDriver("mysql2", () => import("mysql2")).then(({ createPool }) =>
      createPool({
        uri: source,
        connectionLimit: POOL_SIZE,
        connectTimeout: CONNECT_TIMEOUT,
        keepAliveInitialDelay: 10_000,
      }),
    );
    return this.ownPool;
  }
}
