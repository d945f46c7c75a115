import { once } from "node:events";
import { Client } from "pg";
import { SILENCE } from "../../shared/backends/sql/driver.js";
import { raw } from "../../shared/backends/sql/statement.js";
import { gate, rejection } from "../support/waiting.js";
import { asAdmin, isPostgres, poolOf, rowsOf } from "./rig.js";
import { withStore } from "./site.js";

const ONE = raw("SELECT 1");
const SLOW = raw(isPostgres ? "SELECT pg_sleep(1)" : "SELECT SLEEP(1)");

describe("while the timer that looks after connections stands still", () => {
  const doNotFake = ["Date", "hrtime", "nextTick", "queueMicrotask"];
  doNotFake.push("setImmediate", "clearImmediate", "setTimeout", "clearTimeout");
  beforeEach(() => jest.useFakeTimers({ doNotFake }));
  afterEach(() => jest.useRealTimers());

  /** Resolves once the statement has been sent, with the promise of its answer. */
  async function send(database, statement, span) {
    const sent = gate();
    const answer = database.use((connection) => {
      sent.open();
      return connection.query(statement);
    }, span);
    await sent;
    return { answer };
  }

  test(
    "a connection that stays silent is cut, unless a user's code has it, and the next request gets another",
    withStore(async (site) => {
      const { database } = site.backend();
      const [brief, openEnded] = [await send(database, SLOW), await send(database, SLOW, "open-ended")];
      jest.advanceTimersByTime(SILENCE + 100);
      expect(await rejection(brief.answer)).toMatchObject({ code: "ETIMEDOUT", message: "no answer came in 30s" });
      expect((await openEnded.answer).rows).toHaveLength(1);
      expect((await database.use((connection) => connection.query(ONE))).rows).toEqual([["1"]]);
    }),
  );

  test(
    "a connection stays at hand only while it is in use, and then the timer stops",
    withStore(async (site) => {
      const { database } = site.backend();
      const borrow = () => database.use(async (connection) => connection);
      const first = await borrow();
      for (let round = 0; round < 5; round++) {
        jest.advanceTimersToNextTimer();
        expect(await borrow()).toBe(first);
      }
      jest.advanceTimersToNextTimer(2);
      expect([first.isFree(), jest.getTimerCount()]).toEqual([false, 0]);
    }),
  );

  test(
    "a connection that is cut while it is at hand isn't lent again",
    withStore(async (site) => {
      const relay = await site.relay();
      const { database } = site.backend(relay.url);
      const { ownSocket } = await database.use(async (connection) => connection);
      relay.cutAll();
      await once(ownSocket, "close").catch(() => {});
      expect((await database.use((connection) => connection.query(ONE))).rows).toEqual([["1"]]);
    }),
  );

  test(
    "requests that wait for a full pool are all served",
    withStore(async (site) => {
      const { database } = site.backend();
      const ask = () => database.use((connection) => connection.query(ONE));
      const answers = await Promise.all(Array.from({ length: 3 * database.dialect.poolSize }, ask));
      expect(new Set(answers.flatMap(({ rows }) => rows.flat()))).toEqual(new Set(["1"]));
    }),
  );

  test(
    "a user's pool has its connection back at once",
    withStore(async (site) => {
      const pool = site.pool(1);
      await site.kitOf(site.backend(pool)).create("r");
      expect(await rowsOf(pool, `SELECT id FROM ${site.table("runs")}`)).toHaveLength(1);
    }),
  );
});

if (isPostgres) {
  test.each(["its own", "a user's"])(
    "a session of %s pool that is ended as it begins doesn't end the process",
    withStore(async (site, whose) => {
      const relay = await site.relay();
      const pool = poolOf(relay.url);
      site.later(() => pool.end());
      const { database } = site.backend(whose === "its own" ? relay.url : pool);
      relay.endNextAtOnce();
      const ask = () => database.use((connection) => connection.query(ONE));
      expect(database.faultOf(await rejection(ask()))).toBe("lost");
      expect((await ask()).rows).toEqual([["1"]]);
    }),
  );

  test(
    "the store works under a tracer that copies unnamed queries to add a comment, as OpenTelemetry's does",
    withStore(async ({ kit, later }) => {
      const { query } = Client.prototype;
      const tracer = jest.spyOn(Client.prototype, "query").mockImplementation(function (first, ...rest) {
        const isCopied = first.text !== undefined && first.name === undefined;
        return query.call(this, isCopied ? { ...first, text: `${first.text} /* traced */` } : first, ...rest);
      });
      later(() => tracer.mockRestore());
      const run = await kit.create("r");
      expect(await kit.backend.getRun("r")).toEqual(run);
      expect(tracer).toHaveBeenCalled();
    }),
  );

  test(
    "a write whose commit fails after its answer was sent is refused, and its connection serves the next",
    withStore(async (site) => {
      const { kit, name } = site;
      await kit.backend.stats();
      await asAdmin(`
        CREATE FUNCTION ${name}.refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'Not this one'; END $$;
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON ${site.table("runs")} INITIALLY DEFERRED
          FOR EACH ROW WHEN (NEW.id = 'bad') EXECUTE FUNCTION ${name}.refuse()`);
      for (const id of ["first", "second"]) {
        expect(await rejection(kit.create("bad"))).toMatchObject({ message: expect.stringContaining("Not this one") });
        expect(await kit.create(id)).toMatchObject({ id });
      }
      expect((await kit.backend.stats()).runs.pending).toBe(2);
    }),
  );
}
