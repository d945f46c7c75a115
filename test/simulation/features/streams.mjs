// Streams. Workflow code emits before each of its top nodes, and an attempt emits its serial with a count.
import { historiesOf } from "../model.mjs";
import { chunkOfNode } from "../programs.mjs";

const INVARIANT = "no gap in a stream";

export class Streams {
  constructor(ledger) {
    this.ledger = ledger;
  }

  /** Adds a page to what a reader has. A page that repeats chunks has to agree with them. */
  checkPage(story, seen, from, { chunks }) {
    for (const [offset, chunk] of chunks.entries()) {
      const [index, text] = [from + offset, JSON.stringify(chunk)];
      const fits = chunk.index === index && text === JSON.stringify(seen[index] ?? chunk);
      this.ledger.expect(fits, INVARIANT, story, `a reader got ${text} in place ${index}`);
      seen[index] = chunk;
    }
  }

  /** The loser of a race may complete after its run's end, and so after a reader's last page. */
  resultsSoFar(story) {
    return [...story.calls.values()].flatMap(({ result }) => result ?? []);
  }

  /** `chunks` is the whole stream of a run that has ended, and `results` were stored before its last page was read. */
  checkWhole(story, chunks, results) {
    const expect = (holds, what) => this.ledger.expect(holds, INVARIANT, story, what);
    const counts = new Map();
    for (const { value, call } of chunks.filter(({ call }) => call !== undefined)) {
      const isNext =
        story.calls.get(call).serials.includes(value.serial) && value.count === (counts.get(value.serial) ?? 0);
      expect(isNext, `chunk ${value.count} of attempt ${value.serial} is out of turn`);
      counts.set(value.serial, value.count + 1);
    }
    for (const { serial, label, emitted = 0 } of results) {
      const count = counts.get(serial) ?? 0;
      expect(count === emitted, `${label} completed, and ${count} of its chunks are there`);
    }

    const emitted = chunks.filter(({ call }) => call === undefined).map(({ value }) => value);
    const planned = historiesOf(story.program).flatMap((part) =>
      part.emits ? part.steps.map((_, index) => chunkOfNode(part, index)) : [],
    );
    // A retry runs some of the code anew, and with it what that code emits.
    const distinct = story.wasRetried ? [...new Set(emitted)] : emitted;
    const expected = story.ended.status === "completed" ? planned : planned.slice(0, distinct.length);
    expect(String(distinct) === String(expected), `its code's chunks are [${emitted}], and not [${expected}]`);
  }
}
