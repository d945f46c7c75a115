// With `reuseId`, several runs may have one id in turn. A handle is for one of them, also when it has come over HTTP.
import { hash } from "node:crypto";
import type { ResultOptions, RunHandle } from "./types.js";

const INSTANCE = Symbol.for("perdure.instance");

type Marked = { [INSTANCE]?: string };

/** Not the incarnation itself, from which the run's random ids follow. A caller may be allowed to start and not to read. */
export const instanceName = (incarnation: string): string =>
  hash("sha256", `instance ${incarnation}`, "base64url").slice(0, 16);

/** The run that a handle is for, or whose result is asked for. */
export const instanceOf = (marked: RunHandle | ResultOptions): string | undefined => (marked as Marked)[INSTANCE];

/** The options, for a result that must be that of this run. */
export const forInstance = (instance: string | undefined, options: ResultOptions = {}): ResultOptions & Marked =>
  typeof options === "object" && options !== null ? { ...options, [INSTANCE]: instance } : options;

export function createHandle<Output>(
  { id, created, instance }: { id: string; created: boolean; instance: string | undefined },
  resultOf: (options: ResultOptions) => Promise<Output>,
): RunHandle<Output> {
  const result = (options?: ResultOptions) => resultOf(forInstance(instance, options));
  return Object.defineProperty({ id, created, result }, INSTANCE, { value: instance });
}
