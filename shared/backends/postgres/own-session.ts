// Statements on the store's own connections. They go as what `pg` calls a submittable, as its cursors do, because its
// own queries ask for a description of every result and build objects from it, which is a good part of a step's time.
import type { ClientBase, Submittable, Connection as Wire } from "pg";
import type { Answer, Row, Session } from "../sql/dialect.js";
import { raw, type Sql } from "../sql/statement.js";
import { executeMessage } from "./execute-message.js";

export const textOf = (statement: Sql): string => statement.render((_, index) => `$${index + 1}`);

/** Whether the client talks to the server itself. A pooler makes up the process id that it tells its client. */
export async function isDirect(session: Session, client: object): Promise<boolean> {
  const { rows } = await session.query(raw("SELECT pg_backend_pid()"));
  return Number(rows[0]?.[0]) === (client as { processID?: number }).processID;
}

class Request implements Submittable {
  /** Tracers that add a comment to queries copy any without a name, and the copy has no methods. */
  readonly name = "";
  private readonly answer: Answer = { rows: [], count: 0 };

  /** `pg` wraps `callback` to apply a `query_timeout`, and so do tools that trace it. */
  constructor(
    private readonly statement: Sql,
    private readonly preparedAs: string,
    private readonly prepared: Set<string>,
    readonly callback: (error: Error | null, answer: Answer) => void,
  ) {}

  get text(): string {
    return textOf(this.statement);
  }

  submit(wire: Wire): void {
    // Only as a simple query may a text hold several statements.
    if (this.statement.values.length === 0) wire.query(this.text);
    else this.submitWithValues(wire);
  }

  private submitWithValues(wire: Wire): void {
    const { preparedAs: name, statement } = this;
    const message = executeMessage(name, statement.values);
    if (this.prepared.has(name)) return void wire.stream.write(message, "latin1");
    wire.stream.cork();
    try {
      // A try that failed may have got as far as preparing it.
      if (name) wire.close({ type: "S", name }, true);
      wire.parse({ name, text: this.text, types: [] }, true);
      wire.stream.write(message, "latin1");
    } finally {
      wire.stream.uncork();
    }
  }

  handleRowDescription(): void {}

  handleDataRow({ fields }: { fields: Row }): void {
    this.answer.rows.push(fields);
  }

  /** Its text is such as "UPDATE 3", "INSERT 0 3" or "COMMIT". */
  handleCommandComplete({ text }: { text: string }): void {
    this.answer.count = Number(text.slice(text.lastIndexOf(" "))) || 0;
  }

  handleError(error: Error): void {
    this.callback(error, this.answer);
  }

  /** It comes after the commit, which may still fail once the rows have been sent. */
  handleReadyForQuery(): void {
    if (this.preparedAs) this.prepared.add(this.preparedAs);
    this.callback(null, this.answer);
  }
}

/** It keeps named statements prepared, except behind a pooler, which may send each to another session of the server. */
export class OwnSession implements Session {
  private readonly prepared = new Set<string>();
  private isDirect?: boolean;

  constructor(private readonly client: ClientBase) {}

  query(statement: Sql): Promise<Answer> {
    if (statement.name && this.isDirect === undefined) {
      return isDirect(this, this.client).then((isIt) => {
        this.isDirect = isIt;
        return this.query(statement);
      });
    }
    const name = (this.isDirect && statement.name) || "";
    return new Promise((resolve, reject) => {
      this.client.query(
        new Request(statement, name, this.prepared, (error, answer) => (error ? reject(error) : resolve(answer))),
      );
    });
  }
}
