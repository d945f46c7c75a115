import type { Client } from "pg";
import { StorageError } from "../../base/errors.js";
import {
  type Connection,
  codeOf,
  type Dialect,
  type Fault,
  type PlainChange,
  type Session,
  type Span,
} from "../sql/dialect.js";
import { raw, Sql, sql } from "../sql/statement.js";
import { digestOf, type TableName } from "../sql/tables.js";
import { PostgresConnections } from "./connections.js";
import { toLines } from "./functions.js";
import { DEFAULT_SCHEMA, postgresMigrations, quoteSchema } from "./migrations.js";
import { isDirect } from "./own-session.js";
import { PostgresQuickStatements } from "./quick-statements.js";

const BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED";
/** A server may be set not to wait for the disk, but what Perdure acknowledges has to be on it. */
const DURABLY =
  "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";
const BEGINNINGS = {
  brief: raw(
    `${BEGIN}; SET LOCAL lock_timeout = 250; SET LOCAL idle_in_transaction_session_timeout = 15000; ${DURABLY}`,
  ),
  "open-ended": raw(`${BEGIN}; ${DURABLY}`),
};

const ADVICE: Record<string, string> = {
  "28P01": "Check the user and the password.",
  "28000": "Check the user, and that the server lets it in from this host.",
  "3D000": "Create the database, or mend its name.",
  "42501":
    "Grant the user that right. If it may not change the schema, `perdure schema` prints the SQL for one who may.",
  "42P01": "Perdure's tables have been dropped or renamed, or this user can't see them.",
  "42P07": "A table has the name of one of Perdure's. It was left as it is; choose another schema.",
  "25006": "This server takes no writes. Use the primary.",
  "53100": "The server's disk is full. Nothing is lost, and work goes on when there is room.",
  "53300": "Raise max_connections, or give Perdure a smaller pool.",
};

const lockKey = (name: string) => raw(BigInt(`0x${digestOf(`perdure ${name}`).slice(0, 15)}`).toString());

export class PostgresDialect extends PostgresConnections implements Dialect {
  readonly migrations: string[][];
  readonly latest = raw("");
  readonly now = raw("(date_part('epoch', statement_timestamp()) * 1000)::bigint");
  readonly notices: Dialect["notices"];
  readonly quick: Dialect["quick"];
  private readonly schema: string;
  private readonly quoted: string;

  constructor(source: unknown, schema?: string) {
    super(source);
    this.schema = schema ?? this.schemaInUrl ?? DEFAULT_SCHEMA;
    this.quoted = quoteSchema(this.schema);
    this.migrations = postgresMigrations(this.schema);
    if (typeof source === "string") this.quick = new PostgresQuickStatements(this.quoted);
    const channel = `perdure_${digestOf(this.schema)}`;
    this.notices = {
      send: (text) => sql`SELECT pg_notify(${channel}, ${text})`,
      async listen(connection, onNotice, onLost) {
        (connection.native as Client)
          .on("notification", ({ payload = "" }) => onNotice(payload))
          .on("error", onLost)
          .on("end", onLost);
        await connection.query(raw(`LISTEN ${channel}`));
      },
    };
  }

  faultOf(error: unknown): Fault {
    const { severity } = error as { severity?: string };
    const code = codeOf(error);
    // Only the server's own errors have a severity. After any other, the state of the connection is unknown.
    if (severity === undefined || /^(08|57P0|25P03|53300)/.test(code)) return "lost";
    if (code === "40001" || code === "40P01") return "conflict";
    return code === "55P03" ? "locked" : "refused";
  }

  adviceFor(error: unknown): string | undefined {
    const isAboutPassword = /password|authentication/i.test((error as Error).message);
    return ADVICE[codeOf(error)] ?? (isAboutPassword ? ADVICE["28P01"] : undefined);
  }

  async inspect(session: Session): Promise<{ database: string; version: number }> {
    const { rows } = await session.query(
      sql`SELECT current_database(), current_setting('server_encoding'), current_setting('server_version_num'),
        (SELECT count(*) FROM pg_catalog.pg_tables WHERE schemaname = ${this.schema} AND tablename = 'perdure_format')`,
    );
    const [database, encoding, serverVersion, tables] = rows[0] as [string, string, string, string];
    if (encoding !== "UTF8" && encoding !== "SQL_ASCII") {
      throw new StorageError(`${this.place} has the encoding ${encoding}, which can't hold all text. Use one in UTF8.`);
    }
    if (Number(serverVersion) < 120_000) throw new StorageError(`${this.place} needs to be PostgreSQL 12 or later.`);
    if (tables === "0") return { database, version: 0 };
    const found = await session.query(sql`SELECT max(version) FROM ${this.table("format")}`);
    return { database, version: Number(found.rows[0]?.[0]) };
  }

  async whileMigrating(session: Session, migrate: () => Promise<void>): Promise<void> {
    await this.begin(session, "open-ended");
    await session.query(sql`SELECT pg_advisory_xact_lock(${lockKey(`schema ${this.schema}`)})`);
    await migrate();
    await this.end(session, "COMMIT");
  }

  async begin(session: Session, span: Span): Promise<void> {
    await session.query(BEGINNINGS[span]);
  }

  async end(session: Session, how: "COMMIT" | "ROLLBACK"): Promise<void> {
    await session.query(raw(how));
  }

  savepoint(session: Session, name: Sql): Promise<boolean> {
    return session.query(sql`SAVEPOINT ${name}`).then(
      () => true,
      (error: unknown) => (codeOf(error) === "25P01" ? false : Promise.reject(error)),
    );
  }

  table(name: TableName): Sql {
    return raw(`${this.quoted}.perdure_${name}`);
  }

  // PostgreSQL never waits for a row that a statement only passes over.
  byKey(name: TableName): Sql {
    return this.table(name);
  }

  deleteByKey(name: TableName): Sql {
    return sql`DELETE FROM ${this.table(name)}`;
  }

  insertNew(name: TableName, columns: string, rows: Sql): Sql {
    return sql`INSERT INTO ${this.table(name)} (${raw(columns)}) VALUES ${rows} ON CONFLICT DO NOTHING`;
  }

  onConflict(name: TableName, key: string, replace: readonly string[], add: readonly string[] = []): Sql {
    const changes = [
      ...replace.map((column) => `${column} = excluded.${column}`),
      ...add.map((column) => `${column} = perdure_${name}.${column} + excluded.${column}`),
    ];
    return raw(`ON CONFLICT (${key}) DO ${changes.length === 0 ? "NOTHING" : `UPDATE SET ${changes.join(", ")}`}`);
  }

  async hasOwnSession(connection: Connection): Promise<boolean> {
    if (!(await isDirect(connection, connection.native))) return false;
    // So that the session ends soon if its machine vanishes.
    await connection.query(
      raw("SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 5"),
    );
    return true;
  }

  holdLock(name: string): Sql {
    return sql`pg_try_advisory_lock(${lockKey(name)})::integer`;
  }

  isLockFree(name: string): Sql {
    return sql`pg_try_advisory_xact_lock_shared(${lockKey(name)})::integer`;
  }

  storePlain(writer: string, serial: number, changes: readonly PlainChange[]): Sql {
    const texts = [`SELECT ${this.quoted}.perdure_store_v1(`, ", ", ", ", ")"];
    return new Sql(texts, [writer, serial, toLines(changes)], "perdure_store_v1");
  }

  leaseTasks(lane: string, limit: number, duration: number): Sql {
    return sql`SELECT * FROM ${raw(this.quoted)}.perdure_lease_v1(${lane}, ${limit}, ${duration})`;
  }
}
