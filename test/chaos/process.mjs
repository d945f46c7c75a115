// One process to be killed: a worker, or a client that starts runs and signals them without end.
import { randomUUID } from "node:crypto";
import { setTimeout } from "node:timers/promises";
import { connect } from "perdure";
import { startWorker } from "../../dist/shared/engine.js";
import { chaosApp, END } from "./app.mjs";
import { book, inTransaction, isServer } from "./books.mjs";
import { journalWriter } from "./journal.mjs";
import { openBackend } from "./places.mjs";

const LANES = 2;
const ITEMS = [0, 1, 2];

const { role, journal, store, timing } = JSON.parse(process.argv[2]);
const write = journalWriter(journal);
const backend = await openBackend(store);

/** Asks until it is acknowledged. Only storage may refuse. */
async function insist(request) {
  for (;;) {
    try {
      return await request();
    } catch (error) {
      if (error.name !== "StorageError") throw error;
      write({ type: "refused", message: error.message });
      await setTimeout(100);
    }
  }
}

/** The order's row and its run are stored together. Before that, another pair is rolled back. */
async function startInTransaction(client, id) {
  const place = (end, id) =>
    inTransaction(store, end, async (transaction) => {
      if ((await client.start("order", null, { id, transaction })).created) await book(transaction, id, "placed");
    });
  await place("ROLLBACK", randomUUID());
  await place("COMMIT", id);
}

async function placeOrders(client) {
  for (;;) {
    const id = randomUUID();
    const isBooked = isServer(store) && Math.random() < 0.5;
    write({ type: "starting", id, isBooked });
    await insist(() => (isBooked ? startInTransaction(client, id) : client.start("order", null, { id })));
    write({ type: "started", id });
    for (const item of [...ITEMS, END]) {
      await setTimeout(Math.random() * 50);
      write({ type: "signalling", id, item });
      await insist(() => client.signal(id, "item", item, { dedupeKey: String(item) }));
      write({ type: "signalled", id, item });
    }
    // Waiting keeps the load to what the workers can do.
    write({ type: "told", id, output: await insist(() => client.result(id)) });
  }
}

process.on("disconnect", () => process.exit());
if (role === "worker") {
  const log = (message) => write({ type: "logged", message });
  const logger = { debug() {}, info() {}, warn: log, error: log };
  const app = chaosApp(write, { hasTransactions: isServer(store) });
  // A worker doesn't start while its server is down.
  await insist(() => startWorker({ app, backend, concurrency: 4, logger, timing }));
} else {
  const client = connect({ backend });
  for (let lane = 0; lane < LANES; lane++) void placeOrders(client);
  process.on("message", () => void placeOrders(client));
}
process.send("ready");
