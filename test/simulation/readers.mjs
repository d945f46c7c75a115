// The users who only look: they follow streams and search by tags, while the runs go on and once they have ended.
import { Asker } from "./asking.mjs";
import { SEARCHES } from "./features/tags.mjs";
import { product } from "./product.mjs";
import { MINUTE } from "./time.mjs";

export class Readers extends Asker {
  /** Looks a few times while the run is open. Gives the function that reads the whole stream once it has ended. */
  follow(story) {
    const { chance, ledger, sim } = this;
    const seen = [];
    let results;
    const read = async (from) => {
      results = ledger.streams.resultsSoFar(story);
      const { value: page } = await this.ask((client) => client.readStream(story.run.id, { from }));
      ledger.streams.checkPage(story, seen, from, page);
      return page;
    };
    const looking = (async () => {
      for (let looks = chance.int(0, 3); looks > 0 && !story.hasEnded; looks--) {
        await sim.time.pause(chance.span(MINUTE));
        await read(chance.int(0, seen.length));
      }
    })();
    return async () => {
      await looking;
      let page = await read(0);
      for (; !page.ended; page = await read(page.next)) if (page.chunks.length === 0) await sim.time.pause(MINUTE / 4);
      ledger.streams.checkWhole(story, seen.slice(0, page.next), results);
    };
  }

  async searchNowAndThen() {
    for (let searches = this.chance.int(1, 3); searches > 0; searches--) {
      await this.sim.time.pause(this.chance.span(2 * MINUTE));
      await this.#search(this.chance.pick(SEARCHES));
    }
  }

  async searchAll() {
    for (const tags of SEARCHES) await this.#search(tags);
  }

  async checkPlaces() {
    const read = async (collection) =>
      (await this.ask((_, { backend }) => backend.readRecords(collection, { from: " ", to: "~", limit: 100 }))).value;
    // A stale worker may queue a ticket again, admit it and die. The pass that the key's next ticket makes must free it.
    for (const { key, value } of await read("limits")) {
      if (JSON.parse(value).untold.length === 0) continue;
      const [stale] = await read(`limit-${key}`);
      if (!stale) continue;
      const { run, ticket } = JSON.parse(stale.value);
      await this.ask((_, deps) => product("store/limits").settleTickets(deps, run, [{ type: "joined", ticket }]));
      await this.sim.time.pause(MINUTE);
    }
    this.ledger.limits.checkNoneHeld(await read("limits"));
  }

  #search(tags) {
    const limit = this.chance.pick([1, 2, 100]);
    return this.ledger.tags.check(tags, async () => {
      const ids = [];
      let cursor;
      do {
        const { value: page } = await this.ask((client) => client.list({ tags, limit, cursor }));
        ids.push(...page.runs.map(({ id }) => id));
        cursor = page.cursor;
      } while (cursor);
      return ids;
    });
  }
}
