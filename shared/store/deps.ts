import { type Clock, systemClock } from "../base/clock.js";
import { ValidationError } from "../base/errors.js";
import { nearbyUuid } from "../base/ids.js";
import type { WriteLog } from "../base/log.js";
import { createWriter } from "../base/log-writer.js";
import { type Codec, plainCodec } from "../history/values.js";
import type { Registry } from "../sdk/registry.js";
import type { Backend } from "./backend.js";

/** What clients and workers alike take from outside. Tests and simulations bring their own time and chance. */
export interface Deps {
  backend: Backend;
  clock: Clock;
  /** For pauses between two looks at storage, which take real time even where `clock` doesn't. */
  pollClock: Clock;
  random(): number;
  uuid(): string;
  log: WriteLog;
}

export function createDeps({
  backend,
  clock,
  pollClock,
  random,
  uuid,
  log,
}: Partial<Deps> & { backend: Backend }): Deps {
  return {
    backend,
    clock: clock ?? systemClock,
    pollClock: pollClock ?? clock ?? systemClock,
    random: random ?? Math.random,
    uuid: uuid ?? nearbyUuid,
    log: log ?? createWriter(undefined),
  };
}

/** The codec for what a client sends. It logs what a value loses. */
export const codecOf = (deps: Deps, registry: Registry | undefined): Codec =>
  (registry?.codec ?? plainCodec).with({ warn: (message) => deps.log("warn", message) });

/** With a connection, what is written goes into the user's open transaction. */
export function inTransaction(deps: Deps, connection: unknown): Deps {
  if (connection === undefined) return deps;
  const backend = deps.backend.inTransaction?.(connection);
  if (backend) return { ...deps, backend };
  throw new ValidationError("The transaction option needs a back end on PostgreSQL or MySQL, and this one is neither.");
}
