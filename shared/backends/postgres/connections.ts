import type { Socket } from "node:net";
import type { Client, ClientBase, Pool, QueryArrayConfig } from "pg";
import { ValidationError } from "../../base/errors.js";
import type { Connection, Session } from "../sql/dialect.js";
import { CONNECT_TIMEOUT, loadDriver, POOL_SIZE, refOnlyInUse, toConnection } from "../sql/driver.js";
import { parseUrl, withoutSecrets } from "../sql/url.js";
import { OwnSession, textOf } from "./own-session.js";
import { socketFor } from "./socket.js";

const asText = (text: string) => text;
const TYPES = { getTypeParser: () => asText } as QueryArrayConfig["types"];

/** A connection that breaks while it is idle tells of it by an event, which would end the process if no one listened. */
const ignore = () => {};

/** The server may end a session in the packet that begins it, before whoever asked for the client can listen. */
function guardNewClient(client: ClientBase): void {
  client.on("error", ignore);
  setImmediate(() => client.off("error", ignore));
}

const isPool = (value: unknown): value is Pool =>
  typeof (value as Pool | undefined)?.connect === "function" && typeof (value as Pool).totalCount === "number";

/** For the user's connections. It prepares nothing on them, since other code may reset them. */
const sessionOf = (client: ClientBase): Session => ({
  async query(statement) {
    const { rows = [], rowCount } = await client.query({
      text: textOf(statement),
      values: [...statement.values],
      rowMode: "array",
      types: TYPES,
    });
    return { rows, count: rowCount ?? 0 };
  },
});

const ownSessions = new WeakMap<ClientBase, Session>();

function ownSessionOf(client: ClientBase): Session {
  const session = ownSessions.get(client) ?? new OwnSession(client);
  ownSessions.set(client, session);
  return session;
}

/** The connections of the package `pg`, from a URL or from the user's pool. */
export class PostgresConnections {
  readonly place: string;
  readonly poolSize: number;
  protected readonly schemaInUrl?: string;
  private ownPool?: Promise<Pool>;
  readonly #source: string | Pool;

  constructor(source: unknown) {
    if (typeof source === "string") {
      this.schemaInUrl = parseUrl("postgres", source).searchParams.get("schema") ?? undefined;
      this.place = withoutSecrets(source);
      this.poolSize = POOL_SIZE;
    } else if (isPool(source)) {
      const { connectionString, host = "localhost", port = 5432, database = "", max } = source.options;
      this.place = withoutSecrets(connectionString ?? `postgres://${encodeURIComponent(host)}:${port}/${database}`);
      this.poolSize = max;
      if (source.listenerCount("error") === 0) source.on("error", ignore);
      if (!source.listeners("connect").includes(guardNewClient)) source.on("connect", guardNewClient);
    } else {
      throw new ValidationError(
        "postgres needs a URL such as postgres://user:password@host/database, or a Pool of pg.",
      );
    }
    this.#source = source;
  }

  async connect(): Promise<Connection> {
    const client = await (await this.pool()).connect();
    client.on("error", ignore);
    const release = (discard: boolean) => {
      if (!discard) client.off("error", ignore);
      client.release(discard);
    };
    // With NODE_PG_FORCE_NATIVE a client has no `connection`.
    const wire = typeof this.#source === "string" && (client as Partial<Client>).connection;
    if (!wire) return toConnection(client, sessionOf(client), release);
    return toConnection(client, ownSessionOf(client), release, wire.stream as Socket);
  }

  async connectApart(): Promise<Connection> {
    const pool = (await this.pool()) as Pool & { Client: typeof Client };
    const client = new pool.Client(pool.options).on("error", ignore) as Client;
    await client.connect();
    const session = refOnlyInUse(sessionOf(client), client.connection.stream);
    return toConnection(client, session, () => void client.end().catch(ignore));
  }

  async disconnect(): Promise<void> {
    const pool = this.ownPool;
    this.ownPool = undefined;
    await pool?.then((opened) => opened.end(), ignore);
  }

  adopt(native: unknown): Session & { native: object } {
    const client = native as ClientBase | undefined;
    if (typeof client?.query === "function" && typeof client.escapeIdentifier === "function") {
      return { ...sessionOf(client), native: client };
    }
    throw new ValidationError(
      "The transaction must be a client of pg, such as pool.connect() gives, on which BEGIN has been run. A pool won't do: it sends each query to any connection.",
    );
  }

  private pool(): Pool | Promise<Pool> {
    const source = this.#source;
    if (typeof source !== "string") return source;
    this.ownPool ??= loadDriver("pg", () => import("pg")).then(({ Pool }) =>
      new Pool({
        connectionString: source,
        max: POOL_SIZE,
        stream: socketFor,
        fallback_application_name: "perdure",
        connectionTimeoutMillis: CONNECT_TIMEOUT,
        keepAlive: true,
        keepAliveInitialDelayMillis: 10_000,
        allowExitOnIdle: true,
      })
        .on("error", ignore)
        .on("connect", guardNewClient),
    );
    return this.ownPool;
  }
}
