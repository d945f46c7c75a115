// Sends one typed request, again if that is safe, and turns the answer into a value or an error.
import { setTimeout as sleep } from "node:timers/promises";
import { LimitError, PerdureError, StorageError, ValidationError } from "../base/errors.js";
import { show } from "../base/names.js";
import { withQuery } from "./address.js";
import type { Endpoint } from "./endpoint.js";
import { errorFrom } from "./problems.js";
import { traceHeaders } from "./trace.js";
import { EVENTS, PLAIN, PROBLEM, TYPED, type Wire } from "./wire.js";

const RETRY_DELAYS = [100, 400, 1200];
/** How long an answer may take, beyond the wait that it was asked for. */
const PATIENCE = 30_000;
/** With these, no connection was made. */
const NEVER_SENT = ["ECONNREFUSED", "ENOTFOUND", "EAI_AGAIN", "UND_ERR_CONNECT_TIMEOUT"];

export interface Exchange {
  method: "GET" | "POST" | "PUT" | "DELETE";
  path: string;
  query?: Record<string, unknown> & { wait?: number };
  body?: unknown;
  /** A repeat could act a second time, or be refused because the first one worked. */
  once?: boolean;
  /** The exchange rejects with its reason. */
  signal?: AbortSignal;
}

export interface Answer<T> {
  value: T;
  /** The cursor of a `Link` to the next page. */
  next?: string;
  /** From a `Link` to the output of the run that a start has given. */
  instance?: string;
  wasRepeated: boolean;
}

/** Something that another try may get past. */
interface Setback {
  error: Error;
  mayHaveActed: boolean;
}

const causeOf = (error: unknown) => ((error as Error).cause ?? error) as NodeJS.ErrnoException;

export function unreachable({ url }: Endpoint, error: unknown): string {
  const { message, code } = causeOf(error);
  return `Can't reach ${url}: ${message || code}.`;
}

/** False for an answer from API Gateway itself, a proxy, or some other server. */
export function isPerdures({ status, ok, headers }: Response): boolean {
  const type = headers.get("content-type")?.split(";")[0];
  return status === 204 || (ok ? type === TYPED || type === PLAIN || type === EVENTS : type === PROBLEM);
}

function hintFor(status: number): string {
  if (status === 401 || status === 403) {
    return "Check the token, or that your AWS credentials may call this API; to sign for a custom domain, give its region.";
  }
  if (status >= 300 && status < 400) return "Redirects are not followed: give the API's own URL.";
  return status < 413 ? "Check that this is the URL of a Perdure API." : "";
}

export function strangerError({ url }: Endpoint, { status }: Response, text: string): Error {
  const message = `${url} answered ${status}${text ? ` with ${show(text)}` : ""}. ${hintFor(status)}`.trim();
  if (status === 413) return new LimitError(message);
  return status === 429 || status >= 500 ? new StorageError(message) : new PerdureError(message);
}

function errorIn(endpoint: Endpoint, response: Response, text: string): Error {
  try {
    const problem = isPerdures(response) && JSON.parse(text);
    if (typeof problem.detail === "string") return errorFrom(problem);
  } catch {
    // Then it only claims to be one of our problem documents.
  }
  return strangerError(endpoint, response, text);
}

async function tryOnce(endpoint: Endpoint, wire: Wire, exchange: Exchange, body: string | undefined) {
  const { method, path, query, signal } = exchange;
  const headers = { accept: TYPED, ...(body !== undefined && { "content-type": TYPED }) };
  const [url, init] = await endpoint.prepare(withQuery(path, query), { method, headers, body });
  signal?.throwIfAborted();
  const giveUp = new AbortController();
  const abort = () => giveUp.abort(new Error("no answer came in time"));
  const timer = setTimeout(abort, PATIENCE + (query?.wait ?? 0));
  signal?.addEventListener("abort", abort);
  let response: Response;
  let text: string;
  try {
    // Trace headers stay unsigned, since instrumentation may change them.
    response = await fetch(url, { ...init, headers: { ...init.headers, ...traceHeaders() }, signal: giveUp.signal });
    text = await response.text();
  } catch (cause) {
    signal?.throwIfAborted();
    const error = new StorageError(unreachable(endpoint, cause), { cause });
    return { error, mayHaveActed: !NEVER_SENT.includes(causeOf(cause).code ?? "") } satisfies Setback;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
  const { ok, status } = response;
  if (status === 204) return { value: undefined };
  if (ok && response.headers.get("content-type")?.startsWith(TYPED)) {
    const link = response.headers.get("link") ?? "";
    const next = /cursor=([\w-]+)>; rel="next"/.exec(link)?.[1];
    const instance = /instance=([\w-]+)>; rel="related"/.exec(link)?.[1];
    return { value: wire.fromAnswer(text, `The answer of ${endpoint.url}`), next, instance };
  }
  const error = errorIn(endpoint, response, text);
  if (status === 429 || status >= 500) return { error, mayHaveActed: status !== 429 } satisfies Setback;
  throw error;
}

/** A URL would turn half of a surrogate pair into U+FFFD, and so two keys into one. */
function checkQuery({ query = {} }: Exchange): void {
  const [key] = Object.entries(query).find(([, value]) => /\p{Surrogate}/u.test(String(value))) ?? [];
  if (key !== undefined) throw new ValidationError(`${key} has half of a surrogate pair.`);
}

export async function send<T>(endpoint: Endpoint, wire: Wire, exchange: Exchange): Promise<Answer<T>> {
  checkQuery(exchange);
  const { once, signal } = exchange;
  const body = exchange.body === undefined ? undefined : wire.toTyped(exchange.body);
  let wasRepeated = false;
  for (let tries = 0; ; tries++) {
    const outcome = await tryOnce(endpoint, wire, exchange, body);
    if (!outcome.error) return { ...outcome, value: outcome.value as T, wasRepeated };
    const { error, mayHaveActed } = outcome;
    if (once && mayHaveActed) {
      throw new StorageError(`${error.message} The request may have been carried out: look before you repeat it.`, {
        cause: error,
      });
    }
    const delay = RETRY_DELAYS[tries];
    if (delay === undefined) throw error;
    wasRepeated ||= mayHaveActed;
    await sleep(delay * (0.5 + Math.random()), undefined, { signal }).catch(() => signal?.throwIfAborted());
  }
}
