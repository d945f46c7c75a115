// A relay between a store and its server, which breaks connections as a network does.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { gate } from "../support/waiting.js";
import { isPostgres } from "./rig.js";

/** What a store sends to make a write durable. */
export const COMMIT = /COMMIT(?!TED)|SELECT \S+perdure_store|\0perdure_(store_v1|step_\d+)\0/;

/** PostgreSQL's ReadyForQuery, and the error with which it ends a session at a shutdown. */
const READY = "Z\0\0\0\x05I";
const FATAL = "E\0\0\0\x19SFATAL\0C57P01\0Mover\0\0";

export async function relayTo(serverUrl) {
  const target = new URL(serverUrl);
  const sockets = new Set();
  let trap;
  let isDown = false;
  let endsNext = false;
  const relay = createServer({ noDelay: true }, (client) => {
    if (isDown) return void client.destroy();
    const server = connect({ host: target.hostname, port: target.port || (isPostgres ? 5432 : 3306), noDelay: true });
    let isTrapped = false;
    for (const socket of [client, server]) {
      sockets.add(socket);
      socket.on("error", () => {}).on("close", () => sockets.delete(socket));
    }
    client.on("close", () => isTrapped || server.destroy());
    server.on("close", () => client.destroy());
    const isToEnd = endsNext;
    endsNext = false;
    server.on("data", (data) => {
      if (isToEnd && data.toString("latin1").endsWith(READY)) client.end(Buffer.concat([data, Buffer.from(FATAL)]));
      else if (!isTrapped) client.write(data);
    });
    client.on("data", (data) => {
      if (isTrapped) return;
      const text = data.toString("latin1");
      if (trap?.onlyAfter?.test(text)) trap.marked = client;
      const isMeant = trap?.pattern.test(text) && (!trap.onlyAfter || trap.marked === client);
      if (!isMeant) return void server.write(data);
      const { sprung, when } = trap;
      trap = undefined;
      isTrapped = true;
      const deliver = async () => {
        server.write(data);
        await Promise.race([once(server, "data"), once(server, "close")]).catch(() => {});
        server.destroy();
      };
      if (when === "after") deliver().then(sprung.open);
      else {
        client.destroy();
        if (when === "before") server.destroy();
        sprung.open(deliver);
      }
    });
  }).listen(0, "127.0.0.1");
  await once(relay, "listening");
  const url = new URL(serverUrl);
  url.host = `127.0.0.1:${relay.address().port}`;
  const cutAll = () => {
    for (const socket of sockets) socket.destroy();
  };

  return {
    url: url.href,
    cutAll,
    /** The next session with PostgreSQL is ended in the packet that begins it. */
    endNextAtOnce() {
      endsNext = true;
    },
    /** While it is down, every connection fails. */
    setDown(down) {
      isDown = down;
      if (down) cutAll();
    },
    /**
     * Cuts the next connection that sends this, "before" it arrives or "after" it has been answered. With "late" only the
     * client's end is cut, and the promise gives a function that delivers what it sent. With `onlyAfter`, the connection
     * must have sent that first.
     */
    cut(when, pattern, onlyAfter) {
      trap = { when, pattern, onlyAfter, sprung: gate() };
      return trap.sprung;
    },
    close() {
      cutAll();
      return new Promise((resolve) => relay.close(resolve));
    },
  };
}
