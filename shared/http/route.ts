import { parseDuration } from "../base/duration.js";
import type { Client } from "../client/types.js";
import type { Access, Action } from "./access.js";
import type { ProblemStatus } from "./problems.js";
import type { Shape } from "./schemas.js";
import { MAX_WAIT } from "./wire.js";
import type { AppInfo } from "./workflows.js";

/** One definition serves the request, checks it, and describes it in the OpenAPI document. */
export interface Route {
  method: "GET" | "POST" | "PUT" | "DELETE";
  /** With `{id}`, `{name}` and `{token}` for what `Call` has under those names. */
  path: string;
  operation: string;
  summary: string;
  /** What `authorize` is asked for. With "token" it isn't asked, since the token in the path is the permission. */
  action: Action | "token";
  /** For a route whose body says what it does, and to which run: all that `authorize` must allow, in place of `action`. */
  needs?(body: Record<string, unknown>, id: string): [Access, ...Access[]];
  query?: Record<string, Shape>;
  body?: Shape;
  /** The schema of each successful status; `null` for one with no body. The first is the default. */
  gives: [status: number, schema: Shape | null][];
  /** Besides those that its parameters and body imply. */
  refuses?: ProblemStatus[];
  /** It gives server-sent events to a caller that accepts them. */
  hasEvents?: true;
  serve(call: Call): Promise<Reply | Response>;
}

export const isAboutRun = ({ path }: Route) => path.startsWith("/runs/{id}");

export interface MigrationOptions {
  /** As for `perdure check --accept`. */
  accept?: string[];
}

export interface Migration {
  /** The run's build afterwards. */
  build?: string;
  /** Why it kept its old one. */
  reason?: string;
}

export type Migrate = (id: string, options: MigrationOptions) => Promise<Migration>;

export interface Query {
  wait?: string;
  waitIfBlocked?: boolean;
  instance?: string;
  limit?: number;
  cursor?: string;
  dedupeKey?: string;
  from?: number;
  tag?: string[];
}

export interface Call {
  client: Client;
  id: string;
  name: string;
  token: string;
  headers: Headers;
  /** The name that `authorize` gave. */
  caller?: string;
  basePath: string;
  query: Query;
  /** Its members have the JSON types of the route's schema. The client checks the rest, as it does for any caller. */
  body: unknown;
  /** Fires if the caller goes away. */
  abortSignal: AbortSignal;
  definitions(): AppInfo;
  migrate?: Migrate;
  /** A value as this caller will get it. */
  write(value: unknown): string;
  /** The response to an error, which is logged if it is the server's own. */
  report(error: unknown): Response;
  /** The size in bytes of a value as this caller will get it. */
  sizeOf(value: unknown): number;
}

export interface Reply {
  status?: number;
  value?: unknown;
  /** In place of a value. */
  events?: ReadableStream<Uint8Array>;
  headers?: Record<string, string>;
}

export const parseWait = (wait: string): number => parseDuration(/^\d+$/.test(wait) ? Number(wait) : wait, "wait");

/** How many milliseconds the caller is to be kept waiting at most. */
export const waitOf = ({ query: { wait } }: Call, otherwise = 0): number =>
  wait === undefined ? otherwise : Math.min(parseWait(wait), MAX_WAIT);
