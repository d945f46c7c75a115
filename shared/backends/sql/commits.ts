import { groupBy } from "../../base/concurrency.js";
import { StorageError } from "../../base/errors.js";
import { BUSY, type Write } from "./batch.js";
import { Committer, InDoubt, type Way } from "./committer.js";
import { backOff, type Database, PATIENCE } from "./database.js";
import { MAX_ROWS } from "./statement.js";

interface Job {
  write: Write;
  resolve(value: never): void;
  reject(error: unknown): void;
  deadline: number;
  tries: number;
  /** `storePlain` can't make it, or has left it. */
  isGeneral: boolean;
  /** It was in a batch that failed. 1: it now shares one only with the writes of its key. 2: with none. */
  suspicion: number;
}

/** With two under way, the server works on one while this process prepares the next. */
const SHARED_COMMITS = 2;
/** Suspects are tried beside those, so that they hold up no one. */
const LONE_COMMITS = 3;
const MAX_SIZE = 4_000_000;
/** Fewer keys than this are not worth two commits. */
const SPLIT_FROM = 16;

/** Group commit: writes that wait at the same time share a transaction, and are answered once it is durable. */
export class Commits {
  /** By key, in the order that they came. */
  private readonly waiting = new Map<string, Job[]>();
  /** Keys that are in a commit, or are pausing before another try. */
  private readonly held = new Set<string>();
  private readonly underWay = { shared: 0, lone: 0 };
  private readonly committer: Committer;
  private isScheduled = false;
  /** Whether the last commit was of one key, and no other was under way. */
  private wasOneKey = false;
  private readonly idleWaiters: (() => void)[] = [];

  constructor(private readonly database: Database) {
    this.committer = new Committer(database);
  }

  write<T>(write: Write<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.database.checkWritable();
      const isGeneral = !write.plain || !this.database.dialect.storePlain;
      const job = { write, resolve, reject, deadline: performance.now() + PATIENCE, tries: 0, isGeneral, suspicion: 0 };
      if (!this.waiting.get(write.key)?.push(job)) this.waiting.set(write.key, [job]);
      if (this.endsBatch(write)) this.flush();
      else this.schedule();
    });
  }

  async idle(): Promise<void> {
    if (this.waiting.size + this.held.size > 0) await new Promise<void>((resolve) => this.idleWaiters.push(resolve));
  }

  /** While one run has the store to itself, there is nothing for its step to wait for. A start waits for its first turn. */
  private endsBatch({ plain, newRun }: Write): boolean {
    return (
      this.wasOneKey && this.waiting.size === 1 && this.held.size === 0 && plain?.change.type === "entry" && !newRun
    );
  }

  private schedule(): void {
    if (!this.isScheduled) setImmediate(this.flush);
    this.isScheduled = true;
  }

  private readonly flush = (): void => {
    this.isScheduled = false;
    while (this.waiting.size > 0 && this.underWay.shared < SHARED_COMMITS) {
      const jobs = this.take();
      if (jobs.length === 0) break;
      void this.commit(jobs, "shared");
    }
    if (this.waiting.size + this.held.size === 0) for (const resolve of this.idleWaiters.splice(0)) resolve();
  };

  /** The next shared batch. It also starts the suspects that it comes across. */
  private take(): Job[] {
    const { waiting, held, underWay } = this;
    const maxKeys = waiting.size < SPLIT_FROM ? Infinity : waiting.size / (SHARED_COMMITS - underWay.shared);
    const shared: Job[] = [];
    let sharedSize = 0;
    let keys = 0;
    for (const key of waiting.keys()) {
      const queue = waiting.get(key) as Job[];
      const { suspicion } = queue[0] as Job;
      if (held.has(key) || (suspicion > 0 && underWay.lone >= LONE_COMMITS)) continue;
      const jobs = suspicion > 0 ? [] : shared;
      let size = suspicion > 0 ? 0 : sharedSize;
      let count = 0;
      for (const job of queue) {
        if (jobs.length >= (suspicion > 1 ? 1 : MAX_ROWS) || size >= MAX_SIZE) break;
        jobs.push(job);
        size += job.write.size;
        count++;
      }
      held.add(key);
      waiting.delete(key);
      // The rest goes to the back, so that one run's many writes don't keep other runs waiting.
      if (count < queue.length) waiting.set(key, queue.slice(count));
      if (suspicion > 0) void this.commit(jobs, "lone");
      else sharedSize = size;
      if (shared.length >= MAX_ROWS || sharedSize >= MAX_SIZE || ++keys >= maxKeys) break;
    }
    return shared;
  }

  private async commit(jobs: Job[], kind: "shared" | "lone"): Promise<void> {
    const keys = new Set(jobs.map(({ write }) => write.key));
    const again: Job[] = [];
    this.underWay[kind]++;
    this.wasOneKey = this.held.size === 1;
    const way = this.wayFor(jobs);
    try {
      if (!this.database.isOpen) await this.database.open();
      const writes = jobs.map(({ write }) => write);
      const answers = await this.committer.store(writes, way);
      jobs.forEach((job, index) => {
        job.isGeneral ||= way !== "general";
        if (answers[index] !== BUSY) job.resolve(answers[index] as never);
        else if (job.tries === 0 || performance.now() < job.deadline) again.push(job);
        else job.reject(lockedTooLong(job));
      });
    } catch (error) {
      again.push(...this.afterFailure(jobs, keys.size, error));
    }
    this.underWay[kind]--;
    if (again.length > 0) this.requeue(again, keys);
    for (const key of keys) this.held.delete(key);
    if (this.waiting.size + this.idleWaiters.length > 0) this.schedule();
  }

  /** A quick commit waits for a run that is locked, so it is only for a first try, and only one is ever under way. */
  private wayFor(jobs: Job[]): Way {
    if (jobs.some(({ isGeneral }) => isGeneral)) return "general";
    return this.wasOneKey && jobs[0]?.tries === 0 ? "quick" : "plain";
  }

  /** Rejects the jobs that have no hope, and gives the others. */
  private afterFailure(jobs: Job[], keys: number, error: unknown): Job[] {
    const fault = this.database.faultOf(error);
    const isShared = jobs.length > 1 && !(error instanceof InDoubt) && this.database.isOpen;
    return jobs.filter((job) => {
      if (fault !== "lost" && (fault !== "conflict" || job.tries > 1)) job.suspicion = keys > 1 ? 1 : 2;
      if (fault === "refused" ? isShared : performance.now() < job.deadline) return true;
      job.reject(fault === "locked" ? lockedTooLong(job) : this.database.explain(error));
      return false;
    });
  }

  /** Puts them back ahead of later writes with their keys, and takes those keys out of `toRelease`. */
  private requeue(jobs: Job[], toRelease: Set<string>): void {
    for (const [key, earlier] of groupBy(jobs, ({ write }) => write.key)) {
      this.waiting.set(key, [...earlier, ...(this.waiting.get(key) ?? [])]);
      const tries = Math.max(...earlier.map((job) => job.tries++));
      if (tries === 0) continue;
      toRelease.delete(key);
      setTimeout(() => {
        this.held.delete(key);
        this.schedule();
      }, backOff(tries));
    }
  }
}

function lockedTooLong({ write }: Job): StorageError {
  const what = write.locksRun ? `Run "${write.key}"` : "A record";
  return new StorageError(
    `${what} is locked by a transaction that has stayed open too long. Nothing was stored: try again once that has ended.`,
  );
}
