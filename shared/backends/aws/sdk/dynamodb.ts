import {
  type AttributeValue,
  BatchGetItemCommand,
  BatchWriteItemCommand,
  DeleteItemCommand,
  DynamoDBClient,
  GetItemCommand,
  PutItemCommand,
  QueryCommand,
  UpdateItemCommand,
  type WriteRequest,
} from "@aws-sdk/client-dynamodb";
import { pause, systemClock } from "../../../base/clock.js";
import type { AwsConnection } from "../config.js";
import { chunksOf, mapLimited } from "../many.js";
import type { Expectation, Item, Key, Page, Query, SortKey, Table } from "../ports.js";
import { INDEXES, STORED_VERSION, TABLE_KEYS } from "../resources.js";
import { clientOptions, nameOf, Service } from "./service.js";

type Attributes = Record<string, AttributeValue>;

const MAX_BATCH_TRIES = 8;

// The SDK repeats an addition whose answer was lost, and others may have come between. So an item keeps the tokens of its
// last twelve, here from the oldest. With those it still fits one write unit.
const TOKENS = [...Array.from({ length: 11 }, (_, index) => `rev${11 - index}`), "rev"];
const SHIFT_TOKENS = TOKENS.slice(1)
  .map((newer, at) => `${TOKENS[at]} = if_not_exists(${newer}, :rev)`)
  .join(", ");
const IS_NEW_TOKEN = TOKENS.map((name) => `(attribute_not_exists(${name}) OR ${name} <> :rev)`).join(" AND ");

const toValue = (value: string | number): AttributeValue =>
  typeof value === "string" ? { S: value } : { N: `${value}` };

function toAttributes(item: Partial<Item<SortKey>>): Attributes {
  const attributes: Attributes = {};
  for (const [name, value] of Object.entries(item)) if (value !== undefined) attributes[name] = toValue(value);
  return attributes;
}

function toItem<S extends SortKey>(attributes: Attributes): Item<S> {
  return Object.fromEntries(Object.entries(attributes).map(([name, { S, N }]) => [name, S ?? Number(N)])) as Item<S>;
}

function conditionOf(expect: Expectation | undefined) {
  if (expect === undefined) return {};
  if (expect === "absent") return { ConditionExpression: "attribute_not_exists(pk)" };
  return {
    ConditionExpression: "#a = :a",
    ExpressionAttributeNames: { "#a": expect.attribute },
    ExpressionAttributeValues: { ":a": toValue(expect.equals) },
  };
}

const wasAllowed = (write: Promise<unknown>) =>
  write.then(
    () => true,
    (error) => (nameOf(error) === "ConditionalCheckFailedException" ? false : Promise.reject(error)),
  );

/** A throttled batch succeeds, and lists what it left out. */
async function untilProcessed<T>(requests: T[], send: (requests: T[]) => Promise<T[] | undefined>): Promise<void> {
  let left = await send(requests);
  for (let tries = 1; left?.length; tries++) {
    if (tries === MAX_BATCH_TRIES) throw new Error(`${left.length} items of a batch stay unprocessed`);
    await pause(systemClock, Math.random() * 20 * 2 ** tries);
    left = await send(left);
  }
}

export const dynamodb = (connection: AwsConnection) =>
  new Service("DynamoDB", () => new DynamoDBClient(clientOptions(connection)));

export class DynamoTable<S extends SortKey = number> implements Table<S> {
  constructor(
    private readonly service: Service<DynamoDBClient>,
    private readonly name: string,
  ) {}

  async get(key: Key<S>): Promise<Item<S> | undefined> {
    const command = new GetItemCommand({ TableName: this.name, Key: toAttributes(key), ConsistentRead: true });
    const { Item } = await this.call((client) => client.send(command));
    return Item && toItem(Item);
  }

  async getMany(keys: Key<S>[]): Promise<Item<S>[]> {
    if (keys.length === 1) return [await this.get(keys[0] as Key<S>)].filter((item) => item !== undefined);
    const items: Item<S>[] = [];
    await this.inBatches(keys.map(toAttributes), 100, async (client, Keys) => {
      const { Responses, UnprocessedKeys } = await client.send(
        new BatchGetItemCommand({ RequestItems: { [this.name]: { Keys, ConsistentRead: true } } }),
      );
      items.push(...(Responses?.[this.name] ?? []).map(toItem<S>));
      return UnprocessedKeys?.[this.name]?.Keys;
    });
    return items;
  }

  async query({ index, partition, where, descending, limit, after }: Query<S>): Promise<Page<S>> {
    const { partitionKey, sortKey } = index ? INDEXES[index] : TABLE_KEYS;
    const bound = where?.[0] === "between" ? "BETWEEN :s AND :t" : `${where?.[0]} :s`;
    const command = new QueryCommand({
      TableName: this.name,
      IndexName: index,
      ConsistentRead: !index,
      KeyConditionExpression: where ? `#p = :p AND #s ${bound}` : "#p = :p",
      ExpressionAttributeNames: { "#p": partitionKey.name, ...(where && { "#s": sortKey.name }) },
      ExpressionAttributeValues: toAttributes({ ":p": partition, ":s": where?.[1], ":t": where?.[2] }),
      ScanIndexForward: !descending,
      Limit: limit,
      ExclusiveStartKey: after && toAttributes(after),
    });
    const { Items = [], LastEvaluatedKey } = await this.call((client) => client.send(command));
    return { items: Items.map(toItem<S>), next: LastEvaluatedKey && toItem(LastEvaluatedKey) };
  }

  put(item: Item<S>, expect?: Expectation): Promise<boolean> {
    const command = new PutItemCommand({ TableName: this.name, Item: toAttributes(item), ...conditionOf(expect) });
    return this.call((client) => wasAllowed(client.send(command)));
  }

  putMany(items: Item<S>[]): Promise<void> {
    return this.writeMany(items.map((item) => ({ PutRequest: { Item: toAttributes(item) } })));
  }

  removeMany(keys: Key<S>[]): Promise<void> {
    return this.writeMany(keys.map(({ pk, sk }) => ({ DeleteRequest: { Key: toAttributes({ pk, sk }) } })));
  }

  remove(key: Key<S>, expect?: Expectation): Promise<boolean> {
    const command = new DeleteItemCommand({ TableName: this.name, Key: toAttributes(key), ...conditionOf(expect) });
    return this.call((client) => wasAllowed(client.send(command)));
  }

  async add(key: Key<S>, amounts: Record<string, number>, token: string): Promise<void> {
    const names = Object.keys(amounts);
    const command = new UpdateItemCommand({
      TableName: this.name,
      Key: toAttributes(key),
      UpdateExpression: `SET ${SHIFT_TOKENS}, rev = :rev, v = :v ADD ${names.map((name) => `#${name} :${name}`).join(", ")}`,
      ConditionExpression: IS_NEW_TOKEN,
      ExpressionAttributeNames: Object.fromEntries(names.map((name) => [`#${name}`, name])),
      ExpressionAttributeValues: Object.fromEntries(
        Object.entries({ ...amounts, rev: token, v: STORED_VERSION }).map(([name, value]) => [
          `:${name}`,
          toValue(value),
        ]),
      ),
    });
    await this.call((client) => wasAllowed(client.send(command)));
  }

  private writeMany(all: WriteRequest[]): Promise<void> {
    return this.inBatches(all, 25, async (client, requests) => {
      const answer = await client.send(new BatchWriteItemCommand({ RequestItems: { [this.name]: requests } }));
      return answer.UnprocessedItems?.[this.name];
    });
  }

  private async inBatches<T>(
    all: T[],
    size: number,
    send: (client: DynamoDBClient, batch: T[]) => Promise<T[] | undefined>,
  ) {
    const sendAll = (batch: T[]) => this.call((client) => untilProcessed(batch, (left) => send(client, left)));
    await mapLimited(chunksOf(all, size), sendAll, 4);
  }

  private call<T>(work: (client: DynamoDBClient) => Promise<T>): Promise<T> {
    return this.service.call(`table "${this.name}"`, work);
  }
}
