import { currentScope, refuseInWorkflow } from "../base/scope.js";
import type { Client } from "./types.js";

const refuseClientInWorkflow = () =>
  refuseInWorkflow("The client", "Call it in an activity, or use ctx.child or ctx.signal");

/** Binds each method of a client, or of a group of its methods, and has it refuse workflow code. */
function guardMethods<T extends object>(target: T, names: readonly (keyof T)[] = Object.keys(target) as never[]): T {
  for (const name of names) {
    const method = target[name] as (...args: unknown[]) => unknown;
    const guarded = (...args: unknown[]) => {
      if (!currentScope()) return method.apply(target, args);
      // `stream` gives no promise to reject.
      return name === "stream" ? refuseClientInWorkflow() : new Promise(refuseClientInWorkflow);
    };
    Object.defineProperty(target, name, { value: guarded, writable: true, configurable: true });
  }
  return target;
}

type Methods = Exclude<keyof Client, "schedules" | "callbacks">;

/** A record, so that the compiler points here when `Client` gains a method. */
const METHODS: Record<Methods, true> = {
  start: true,
  execute: true,
  fork: true,
  result: true,
  get: true,
  list: true,
  events: true,
  history: true,
  stats: true,
  signal: true,
  update: true,
  stream: true,
  readStream: true,
  cancel: true,
  retry: true,
  delete: true,
  approvals: true,
  listApprovals: true,
  approve: true,
  reject: true,
  close: true,
};

export function guardClient(client: Client): void {
  guardMethods(client, Object.keys(METHODS) as Methods[]);
  guardMethods(client.schedules);
  guardMethods(client.callbacks);
}
