// The store's own sockets to PostgreSQL.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { TLSSocket } from "node:tls";
import { activity, workflow } from "perdure";
import { raw } from "../../shared/backends/sql/statement.js";
import { scratch } from "../support/scratch.js";
import { rejection } from "../support/waiting.js";
import { storeTest } from "./site.js";

/** A relay that speaks only TLS to its clients. Gives the URL with it as the host, and its certificate's file. */
async function behindTls(site) {
  const { path, remove } = scratch();
  site.later(remove);
  const subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"];
  const files = ["-keyout", path("key"), "-out", path("cert")];
  execFileSync("openssl", ["req", "-x509", "-newkey", "rsa:2048", "-nodes", ...subject, ...files], { stdio: "ignore" });
  const identity = { key: readFileSync(path("key")), cert: readFileSync(path("cert")) };
  const target = new URL(site.url);
  const relay = createServer((plain) =>
    plain.once("data", () => {
      plain.write("S");
      const client = new TLSSocket(plain, { isServer: true, ...identity });
      const server = connect({ host: target.hostname, port: target.port || 5432 });
      client.pipe(server).pipe(client);
      client.on("error", () => {}).on("close", () => server.destroy());
      server.on("error", () => {}).on("close", () => client.destroy());
    }),
  ).listen(0, "127.0.0.1");
  await once(relay, "listening");
  site.later(() => void relay.close());
  const url = new URL(site.url);
  url.host = `localhost:${relay.address().port}`;
  url.searchParams.set("sslmode", "verify-full");
  return { url, certificate: path("cert") };
}

storeTest("an answer that takes many reads comes whole", async (site) => {
  const { database } = site.backend();
  const query = raw("SELECT repeat(n || 'é', n * 37) FROM generate_series(1, 300) AS n");
  const { rows } = await database.use((connection) => connection.query(query));
  expect(rows).toHaveLength(300);
  expect(rows.filter(([text], at) => text !== `${at + 1}é`.repeat((at + 1) * 37))).toHaveLength(0);
});

storeTest("a run goes through over TLS, and a certificate that isn't trusted is refused", async (site) => {
  const { url, certificate } = await behindTls(site);
  expect((await rejection(site.backend(url.href).getRun("any"))).message).toMatch(/self-signed certificate/);

  url.searchParams.set("sslrootcert", certificate);
  const next = activity("next", async (n) => n + 1);
  const count = workflow("count", async (to, ctx) => {
    let n = 0;
    while (n < to) n = await ctx.run(next, n);
    return n;
  });
  const { client } = await site.engine({ workflows: [count], activities: [next] }, { backend: site.backend(url.href) });
  expect(await client.execute(count, 100)).toBe(100);
});
