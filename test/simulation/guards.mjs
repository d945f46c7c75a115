// The guards that the simulation must miss if they are gone. Each is broken by an edit to the built code as it loads.
import Module from "node:module";
import { fileURLToPath } from "node:url";
import { product } from "./product.mjs";

/** `edits` are `[module under shared/, what to find there, what to put instead]`. With `breaks`, only that invariant counts. */
export const GUARDS = {
  fencing: {
    rig: "memory",
    edits: [
      [
        "replay/open-calls",
        /this\.outstanding\.set\(dispatched\.task, call\);/,
        "$& (this.ever ??= new Map()).set(dispatched.task, call.id);",
      ],
      [
        "replay/results",
        /(?<=call = )state\.calls\.outstanding\.get\(task\)/,
        "state.calls.get(state.calls.ever?.get(task))",
      ],
    ],
  },
  "turn-condition": {
    rig: "aws",
    edits: [["backends/aws/log", /workflows\.put\(item, "absent"\)/, "workflows.put(item)"]],
  },
  "loser-reads-again": {
    rig: "sqlite",
    edits: [["worker/commit", /return hasMoved;/, "return true;"]],
  },
  "commit-then-act": {
    rig: "aws",
    edits: [
      ["backends/aws/runs", /if \(!await this\.log\.put\(change, hold\)\)/, "await this.outbox.post(messages); $&"],
    ],
  },
  "due-covers-calls": {
    rig: "memory",
    edits: [["worker/check-up", /state\.calls\.outstanding\.size > 0 \|\| (?=state\.blocked)/, ""]],
  },
  "due-lowered-first": {
    rig: "aws",
    edits: [["backends/aws/runs", /\(0, import_due\.withIntent\)\(stored, run\.slot, needed, now\)/, "stored"]],
  },
  "due-not-raised-past-a-writer": {
    rig: "aws",
    edits: [["backends/aws/due", /isOvertaken \?/, "false ?"]],
  },
  "own-write": {
    rig: "aws",
    edits: [["backends/aws/log", /\?\.rev === rev/, "?.rev === null"]],
  },
  "own-claim": {
    rig: "memory",
    edits: [["worker/attempts", /record\.claim\?\.token !== claim\.token/, "false"]],
  },
  "in-doubt": {
    rig: "sqlite",
    edits: [["replay/call-events", /"inDoubt" in event && event\.inDoubt/, "false"]],
  },
  "doubt-reaches-parent": {
    rig: "sqlite",
    edits: [["store/children", /const \{ inDoubt \} = ended;/, "const inDoubt = undefined;"]],
  },
  "children-first": {
    rig: "memory",
    edits: [["replay/turn", / && calls\.stopping\.size === 0/, ""]],
  },
  "outcome-waits": {
    rig: "memory",
    breaks: "children end first",
    edits: [["replay/state", /awaitsChildren = event\.status === "failed"/, "awaitsChildren = false"]],
  },
  "own-build": {
    rig: "memory",
    edits: [["worker/builds", /build === own\.registry\.build/, "true"]],
  },
  "fork-keeps-chance": {
    rig: "memory",
    edits: [["client/fork", /step, seed, at \}/, "step, seed: incarnation, at }"]],
  },
  "signal-dedupe": {
    rig: "sqlite",
    edits: [["replay/call-events", /state\.dedupeKeys\.has\(event\.dedupeKey\)/, "false"]],
  },
  "send-dedupe": {
    rig: "memory",
    edits: [["store/sends", /name, payload, dedupeKey \}/, "name, payload }"]],
  },
  "first-answer-stands": {
    rig: "memory",
    edits: [
      [
        "client/callbacks",
        /openCallback\(run, state, token, this\.deps\.clock\.now\(\)\)\.id/,
        "state.tokens.get(token)",
      ],
    ],
  },
  "reply-once": {
    rig: "memory",
    edits: [
      ["replay/execution", / && !this\.state\.updates\?\.get\(update\)\?\.reply/, ""],
      ["replay/commands", /if \(turn\.state\.updates\?\.get\(event\.update\)\?\.reply\) return;/, ""],
    ],
  },
  "step-not-replayed": {
    rig: "memory",
    edits: [["replay/execution", /if \(recorded\.taken\)/, "given.fn?.({}); $&"]],
  },
  "own-batch": {
    rig: "memory",
    edits: [["store/streams", /stored\.value\.id !== id/, "false"]],
  },
  "publish-once": {
    rig: "memory",
    edits: [["store/streams", /\(last\.staged \?\? 0\) >= staged/, "false"]],
  },
  "places-condition": {
    rig: "memory",
    edits: [["store/limits", /(?<=next, stored\.revision\)\)\)) continue;/, ";"]],
  },
  "rate-waits": {
    rig: "sqlite",
    edits: [["store/places", /startAt = oldest\[0\] \+ rule\.rate\.per;/, ""]],
  },
  "late-place-given-back": {
    rig: "memory",
    breaks: "no place is leaked",
    edits: [["replay/tickets", /this\.debts\.set\(ticket\.id, \{ type: "leave", ticket \}\)/, "return"]],
  },
  "index-first": {
    rig: "memory",
    edits: [["store/writes", /await (\(0, import_tags\.indexTags\)\(.*\));/, "$1.catch(() => {});"]],
  },
  "stale-index-dropped": {
    rig: "memory",
    edits: [["client/lists", /\(tags, run\.head\.tags\)\.length === 0/, "(tags, run.head.tags).length >= 0"]],
  },
};

/** Call it before anything else loads the product. It holds for the life of this thread. */
export function breakGuard(name) {
  const { edits } = GUARDS[name];
  const left = new Set(edits);
  const { _compile } = Module.prototype;
  Module.prototype._compile = function (source, filename, ...rest) {
    let edited = source;
    for (const edit of edits) {
      const [path, pattern, replacement] = edit;
      const isThere = filename === fileURLToPath(new URL(`../../dist/shared/${path}.js`, import.meta.url));
      if (!isThere || source.match(new RegExp(pattern, "g"))?.length !== 1) continue;
      edited = edited.replace(pattern, replacement);
      left.delete(edit);
    }
    return _compile.call(this, edited, filename, ...rest);
  };
  for (const [path] of edits) product(path);
  Module.prototype._compile = _compile;
  for (const [path, pattern] of left) {
    throw new Error(`Guard "${name}" can't be broken: ${pattern} isn't in ${path}.js exactly once. Update guards.mjs.`);
  }
}
