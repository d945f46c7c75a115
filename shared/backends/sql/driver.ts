import type { Socket } from "node:net";
import { StorageError } from "../../base/errors.js";
import { type Connection, codeOf, type Session } from "./dialect.js";

/** For the pool that the store opens itself. Connections are made as they are needed. */
export const POOL_SIZE = 16;
export const CONNECT_TIMEOUT = 10_000;
/** A connection that the network has dropped without a word would otherwise be waited on for many minutes. */
export const SILENCE = 30_000;

export const noAnswerIn = (limit: number): Error =>
  Object.assign(new Error(`no answer came in ${limit / 1000}s`), { code: "ETIMEDOUT" });

/** The drivers are optional, so one is loaded only when its server is used. */
export async function loadDriver<Module>(name: string, load: () => Promise<Module>): Promise<Module> {
  try {
    return await load();
  } catch (cause) {
    if (!codeOf(cause).endsWith("MODULE_NOT_FOUND")) throw cause;
    throw new StorageError(`This database needs the package ${name}. Run: npm install ${name}`, { cause });
  }
}

const closed = () => Object.assign(new Error("the connection was closed"), { code: "ECONNRESET" });

/** Once it is released, its queries fail: those that are under way too, which not every driver sees to. */
export function toConnection(
  native: object,
  session: Session,
  release: (discard: boolean) => void,
  ownSocket?: Socket,
): Connection {
  const underWay = new Set<(error: Error) => void>();
  let isReleased = false;
  let failure: Error | undefined;
  return {
    native,
    ownSocket,
    query: (statement) =>
      new Promise((resolve, reject) => {
        if (isReleased) throw failure ?? closed();
        underWay.add(reject);
        session.query(statement).then(
          (answer) => {
            underWay.delete(reject);
            resolve(answer);
          },
          (error: unknown) => {
            underWay.delete(reject);
            reject(error);
          },
        );
      }),
    release(discard = false, reason?: Error) {
      if (isReleased) return;
      isReleased = true;
      failure = reason;
      release(discard || underWay.size > 0);
      for (const reject of underWay) reject(failure ?? closed());
    },
    isFree: () => !isReleased && underWay.size === 0,
  };
}

/** Keeps the process alive only while a query is under way. Queries go one at a time, as `pg` wants of its callers. */
export function refOnlyInUse(session: Session, socket: Partial<Pick<Socket, "ref" | "unref" | "destroyed">>): Session {
  let queries = 0;
  let last: Promise<unknown> = Promise.resolve();
  socket.unref?.();
  return {
    async query(statement) {
      // A socket that is closed would keep each call as a listener, for a connection that never comes.
      if (queries++ === 0 && !socket.destroyed) socket.ref?.();
      const answer = last.then(() => session.query(statement));
      last = answer.catch(() => {});
      try {
        return await answer;
      } finally {
        if (--queries === 0 && !socket.destroyed) socket.unref?.();
      }
    },
  };
}
