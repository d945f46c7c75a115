// Gives workflow code its own clocks and chance, and stops it from using what no replay could repeat.
// Each stand-in acts as the real thing for all other code.
import { File } from "node:buffer";
import crypto from "node:crypto";
import { syncBuiltinESMExports } from "node:module";
import os from "node:os";
import { PerformanceEntry } from "node:perf_hooks";
import { currentScope, refuseInWorkflow, type Scope } from "../base/scope.js";
import { markAsBug } from "../sdk/bugs.js";
import { unrepeatableSource } from "./problems.js";
import { randomUuid } from "./random.js";
import { watchIfPool } from "./random-pools.js";

type AnyFunction = (...args: unknown[]) => unknown;
type Wrap = (real: AnyFunction) => AnyFunction;

/** Leads from a stand-in to what it stands for, so that a second copy of Perdure replaces it instead of wrapping it. */
const REAL = Symbol.for("perdure.real");

function disguise(standIn: AnyFunction, real: AnyFunction): AnyFunction {
  const { arguments: _, caller: __, prototype: ___, ...members } = Object.getOwnPropertyDescriptors<object>(real);
  return Object.defineProperties(standIn, { ...members, [REAL]: { value: real, configurable: true } });
}

/** Workflow code gets `inside`, in runs of format `since` or later. */
const replacedBy =
  (inside: (scope: Scope, args: unknown[], callReal: AnyFunction) => unknown, since = 1): Wrap =>
  (real) =>
    disguise(function (this: unknown, ...args: unknown[]) {
      const scope = currentScope();
      if (scope === undefined || scope.format < since) return Reflect.apply(real, this, args);
      return inside(scope, args, (...given) => Reflect.apply(real, this, given));
    }, real);

const refused = (name: string, cure: string, since?: number) => replacedBy(() => refuseInWorkflow(name, cure), since);

/** The call itself goes through. An error would leave a library's pool of random bytes unfilled, for every caller. */
const blocking = (name: string) =>
  replacedBy((scope, args, callReal) => {
    scope.block(unrepeatableSource(name));
    return callReal(...args);
  }, 2);

/** The same for a function that fills the buffer that it is given, wherever it is called. */
const filling =
  (name: string): Wrap =>
  (real) => {
    const fill = blocking(name)(real);
    return disguise(function (this: unknown, ...args: unknown[]) {
      const filled = Reflect.apply(fill, this, args);
      watchIfPool(filled);
      return filled;
    }, real);
  };

/** The whole process pays for this one, so it takes no arguments and passes none on. */
const nowStandIn: Wrap = (real) => disguise(() => currentScope()?.now() ?? real.call(Date), real);

/** A function with the real prototype, so that dates, subclasses and `instanceof` are none the wiser. */
function dateStandIn(real: AnyFunction): AnyFunction {
  const RealDate = real as unknown as DateConstructor;
  function standIn(...args: unknown[]): unknown {
    const scope = currentScope();
    if (!new.target) return scope ? new RealDate(scope.now()).toString() : RealDate();
    if (args.length === 0 && scope) args.push(scope.now());
    if (new.target !== standIn) return Reflect.construct(real, args, new.target);
    return args.length === 0 ? new RealDate() : new RealDate(...(args as [number]));
  }
  Object.defineProperty(standIn, "prototype", { value: RealDate.prototype, writable: false });
  return disguise(standIn, real);
}

const elapsed = (scope: Scope) => scope.now() - scope.timeOrigin;

function hrtime(scope: Scope, [since = [0, 0]]: unknown[]): [number, number] {
  const [seconds, nanoseconds] = since as [number, number];
  const total = (elapsed(scope) - seconds * 1000) * 1e6 - nanoseconds;
  const whole = Math.floor(total / 1e9);
  return [whole, total - whole * 1e9];
}

const withDefaultDate = replacedBy((scope, [date = scope.now()], callReal) => {
  try {
    return callReal(date);
  } catch (error) {
    // The stack doesn't show that the engine has raised it.
    throw markAsBug(error);
  }
});

const boundFormats = new WeakMap<AnyFunction, AnyFunction>();

/** `format` is a getter, which gives the same bound function each time. */
const formatGetter: Wrap = (real) =>
  disguise(function (this: unknown) {
    const format = real.call(this) as AnyFunction;
    if (!boundFormats.has(format)) boundFormats.set(format, withDefaultDate(format));
    return boundFormats.get(format);
  }, real);

/** `owner` is looked up at each use, since fake timers replace whole objects. */
type Replacement = [owner: () => object | undefined, key: string, wrap: Wrap];

const global = () => globalThis;
const mathRandom = (since: number) => replacedBy((scope) => scope.random("math"), since);

/** Fake timers and instrumentation may replace these again, at any time. */
const CLOCKS: Replacement[] = [
  [() => Date, "now", nowStandIn],
  [global, "Date", dateStandIn],
  // In format 1, a `Math.random` that was saved at import drew nothing from the run's stream.
  [() => Math, "random", mathRandom(2)],
  [() => performance, "now", replacedBy(elapsed)],
  [() => process.hrtime, "bigint", replacedBy((scope) => BigInt(elapsed(scope)) * 1_000_000n)],
  [() => process, "hrtime", replacedBy(hrtime)],
];

const USE_CLOCK = "Use Date.now() or performance.now()";
const SECURE_RANDOM = [
  ...["randomBytes", "pseudoRandomBytes", "rng", "prng", "randomFill", "randomInt", "randomUUIDv7"],
  ...["generateKeySync", "generateKeyPairSync", "generatePrimeSync"],
];
const webCrypto = () => Object.getPrototypeOf(crypto.webcrypto);
const uptime = (since?: number) => replacedBy((scope) => elapsed(scope) / 1000, since);
const temporalNow = () => Reflect.get(globalThis, "Temporal")?.Now;

const OTHER_SOURCES: Replacement[] = [
  [() => PerformanceEntry.prototype, "toJSON", refused("PerformanceEntry.toJSON", USE_CLOCK, 2)],
  [() => process, "uptime", uptime()],
  [() => os, "uptime", uptime(2)],
  [() => Intl.DateTimeFormat.prototype, "formatToParts", withDefaultDate],
  [() => crypto, "randomUUID", replacedBy(randomUuid)],
  [webCrypto, "randomUUID", replacedBy(randomUuid)],
  [webCrypto, "getRandomValues", filling("crypto.getRandomValues")],
  [() => crypto, "randomFillSync", filling("crypto.randomFillSync")],
  [() => crypto.ECDH.prototype, "generateKeys", blocking("ECDH.generateKeys")],
  [() => crypto.DiffieHellman.prototype, "generateKeys", blocking("DiffieHellman.generateKeys")],
  ...SECURE_RANDOM.map((name): Replacement => [() => crypto, name, blocking(`crypto.${name}`)]),
  ...["instant", "zonedDateTimeISO", "plainDateTimeISO", "plainDateISO", "plainTimeISO"].map(
    (name): Replacement => [temporalNow, name, refused(`Temporal.Now.${name}`, "Begin from Date.now()", 2)],
  ),
];

/** Node stamps these with the real time as it makes them. That does no harm until workflow code reads it. */
const TIME_STAMPS: [type: { name: string; prototype: object } | undefined, key: string][] = [
  [PerformanceEntry, "startTime"],
  [PerformanceEntry, "duration"],
  [globalThis.Event, "timeStamp"],
  [File, "lastModified"],
];
const realTime = (name: string) => refused(name, USE_CLOCK, 2);

const USE_SLEEP = "Use ctx.sleep(duration)";
const settled = Promise.resolve();

/** Node's own ticks, such as those of `console.log`, go on to serve other code, and so they stay outside the scope. */
function nextTick(_: Scope, [task, ...args]: unknown[], callReal: AnyFunction): void {
  const caller: { stack?: string } = {};
  Error.captureStackTrace(caller, process.nextTick);
  const isFromNode = /[ (]node:/.test(String(caller.stack).split("\n")[1] ?? " node:");
  if (isFromNode || typeof task !== "function") callReal(task, ...args);
  else void settled.then(() => task(...args));
}

/** In place only while some workflow is being stepped. Code that has saved one of them is caught when it wakes. */
const TIMERS: Replacement[] = [
  [global, "setTimeout", refused("setTimeout", USE_SLEEP)],
  [global, "setInterval", refused("setInterval", `${USE_SLEEP} in a loop`)],
  [global, "setImmediate", refused("setImmediate", USE_SLEEP)],
  [global, "fetch", refused("fetch", "Move it into an activity, and call that with ctx.run")],
  // The real ones run their callbacks outside any promise, where the scope would be lost.
  [() => process, "nextTick", replacedBy(nextTick, 2)],
  [global, "queueMicrotask", replacedBy((_, [task]) => void settled.then(task as () => void))],
];

const ABORT_TIMEOUT: Replacement = [
  () => AbortSignal,
  "timeout",
  refused("AbortSignal.timeout", "Give the call its timeout option, or abort a controller after ctx.sleep", 2),
];

const realOf = (fn: AnyFunction): AnyFunction => (Object.hasOwn(fn, REAL) ? Reflect.get(fn, REAL) : fn);

/** Gives the stand-in, unless this Node has no such function or it can't be replaced. */
function replace([ownerOf, key, wrap]: Replacement): AnyFunction | undefined {
  const owner = ownerOf();
  const present = owner && Reflect.get(owner, key);
  if (!owner || typeof present !== "function") return undefined;
  // Another copy's `Date` is kept, or dates would have a constructor that isn't the global one.
  const standIn = key === "Date" && present !== realOf(present) ? present : wrap(realOf(present));
  return Reflect.set(owner, key, standIn) ? standIn : undefined;
}

function replaceGetter(owner: object, key: string, wrap: Wrap): void {
  const { get, configurable } = Object.getOwnPropertyDescriptor(owner, key) ?? {};
  if (get && configurable) Object.defineProperty(owner, key, { get: wrap(realOf(get)) });
}

/** One replacement that is made for the time of a step. */
class Swap {
  private readonly ownerOf: Replacement[0];
  private readonly key: string;
  private readonly wrap: Wrap;
  private real?: AnyFunction;
  private standIn?: AnyFunction;
  private owner?: Record<string, unknown>;

  constructor(
    replacement: Replacement,
    private readonly permanent?: AnyFunction,
  ) {
    [this.ownerOf, this.key, this.wrap] = replacement;
  }

  make(): void {
    const { key } = this;
    const owner = this.ownerOf() as Record<string, unknown> | undefined;
    const real = owner?.[key] as AnyFunction | undefined;
    if (!owner || !real || real === this.permanent || real === this.standIn) return;
    if (real !== this.real) Object.assign(this, { real, standIn: this.wrap(real) });
    this.owner = owner;
    Reflect.set(owner, key, this.standIn);
  }

  undo(): void {
    const { key } = this;
    if (this.owner && this.owner[key] === this.standIn) this.owner[key] = this.real;
    this.owner = undefined;
  }
}

// Clocks and chance are replaced for good, as Perdure is loaded, because libraries save them as they are loaded.
const swaps = [
  ...CLOCKS.map((replacement) => new Swap(replacement, replace(replacement))),
  ...TIMERS.map((replacement) => new Swap(replacement)),
];
for (const replacement of [...OTHER_SOURCES, ABORT_TIMEOUT]) replace(replacement);
Reflect.set(Date.prototype, "constructor", Date);
replaceGetter(Intl.DateTimeFormat.prototype, "format", formatGetter);
replaceGetter(
  Object.getPrototypeOf(performance),
  "timeOrigin",
  replacedBy((scope) => scope.timeOrigin),
);
for (const [type, key] of TIME_STAMPS) if (type) replaceGetter(type.prototype, key, realTime(`${type.name}.${key}`));
syncBuiltinESMExports();

const format1Random = new Swap([() => Math, "random", mathRandom(1)]);

/** `isFirst` says that no other workflow is being stepped. */
export function swapGlobalsIn({ format }: Scope, isFirst: boolean): void {
  if (isFirst) for (const swap of swaps) swap.make();
  if (format === 1) format1Random.make();
}

export function swapGlobalsOut(): void {
  format1Random.undo();
  for (let index = swaps.length - 1; index >= 0; index--) swaps[index]?.undo();
}
