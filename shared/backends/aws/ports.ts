// All that the back end asks of AWS. `sdk/` has the real thing; a simulation brings its own.
// Any call may reject, and a write that rejects may have happened.
import type { Clock } from "../../base/clock.js";
import type { IndexName } from "./resources.js";

export type SortKey = number | string;

export type Key<S extends SortKey = number> = { pk: string; sk: S };

/** Attributes that are undefined aren't stored. */
export type Item<S extends SortKey = number> = Key<S> & { [attribute: string]: string | number | undefined };

/** That there is no such item, or that there is one with this value. */
export type Expectation = "absent" | { attribute: string; equals: string };

export interface Query<S extends SortKey = number> {
  /** An index may lag, and gives only what it projects. The table is read consistently. */
  index?: IndexName;
  partition: string;
  /** Bounds on the sort key. `between` includes both. */
  where?: ["<" | "<=" | ">" | ">=", SortKey] | ["between", SortKey, SortKey];
  descending?: boolean;
  limit?: number;
  /** The `next` of the page before. */
  after?: Item<S>;
}

/** A page may be short, even empty, and still have a `next`. */
export interface Page<S extends SortKey = number> {
  items: Item<S>[];
  next?: Item<S>;
}

/** A DynamoDB table. A false from a conditional write may come from a repeat of that same write. */
export interface Table<S extends SortKey = number> {
  get(key: Key<S>): Promise<Item<S> | undefined>;
  /** Those that exist, in any order. */
  getMany(keys: Key<S>[]): Promise<Item<S>[]>;
  query(query: Query<S>): Promise<Page<S>>;
  put(item: Item<S>, expect?: Expectation): Promise<boolean>;
  putMany(items: Item<S>[]): Promise<void>;
  remove(key: Key<S>, expect?: Expectation): Promise<boolean>;
  removeMany(keys: Key<S>[]): Promise<void>;
  /** Adds to numbers in the item, unless `token` is that of a recent addition to it. */
  add(key: Key<S>, amounts: Record<string, number>, token: string): Promise<void>;
}

export interface Outgoing {
  body: string;
  /** Standard queues only. */
  delaySeconds?: number;
  /** A FIFO queue keeps each group in order. A standard queue keeps one group from crowding out the others. */
  group?: string;
  /** FIFO queues only. */
  deduplicationId?: string;
}

export interface Incoming {
  id: string;
  body: string;
  receipt: string;
  /** 1 at the first delivery. */
  receiveCount: number;
  group?: string;
}

/** An SQS queue. */
export interface Queue {
  /** The last part of its URL and of its ARN. */
  readonly name?: string;
  /** One batch: at most 10 messages and 1 MiB. Gives those that weren't taken. */
  send(batch: Outgoing[]): Promise<Outgoing[]>;
  /** A long poll for at most `max` messages, up to 10. */
  receive(max: number, signal: AbortSignal): Promise<Incoming[]>;
  /** At most 10. */
  acknowledge(receipts: string[]): Promise<void>;
  /** Has the message delivered again after this time. */
  release(receipt: string, seconds: number): Promise<void>;
  backlog(): Promise<number>;
}

/** An S3 bucket. */
export interface Bucket {
  get(key: string): Promise<string | undefined>;
  put(key: string, text: string): Promise<void>;
  list(prefix: string): Promise<string[]>;
  remove(keys: string[]): Promise<void>;
}

/** The bucket of pinned runs' code, with an object for each build. No handler may write to it. */
export interface BuildStore extends Pick<Bucket, "get" | "remove"> {
  listWithTimes(prefix: string): Promise<{ key: string; modifiedAt: number }[]>;
}

export type TaskAnswer = { output: string } | { error: string; cause: string };

export interface BusEvent {
  EventBusName: string;
  Source: string;
  DetailType: string;
  Detail: string;
}

export interface Ports {
  workflows: Table;
  executions: Table;
  /** Absent from a deployment that was set up by hand without it. */
  records?: Table<string>;
  bucket: Bucket;
  builds?: BuildStore;
  orchestratorQueue: Queue;
  timerQueue: Queue;
  /** By pool. */
  activityQueues: ReadonlyMap<string, Queue>;
  /** Answers a Step Functions task. Resolves also if the task no longer waits. */
  answerTask(token: string, answer: TaskAnswer): Promise<void>;
  /** Invokes a Lambda function with this event, without waiting for it to run. */
  invoke(name: string, event: object): Promise<void>;
  publish(event: BusEvent): Promise<void>;
  /** Stands for these tables in messages, so that tables restored from a backup ignore what was sent after it. */
  storeId?: string;
  /** Set in a Lambda function, which can invoke the orchestrator. `ownName` is the orchestrator's, if it takes that. */
  lambda?: { ownName?: string };
  /** Closes idle connections. */
  close(): void;
}

/** The ports, with time and chance. */
export interface Cloud extends Ports {
  clock: Clock;
  random(): number;
  uuid(): string;
  /** Logs trouble that the back end will get over by itself. */
  report(message: string, error: unknown, runId?: string): void;
}
