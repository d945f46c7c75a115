const root = require("../../jest.config.js");

if (!process.env.PERDURE_TEST_SERVERS) throw new Error("These tests need servers. Run them with npm run test:sql.");

// Tests of the command line start many processes, so each dialect has them once.
const OF_COMMANDS = ["example", "commands", "pinned", "recipe"].map((name) => `/${name}.test.ts`);
const OF_POSTGRES = ["/example.test.ts", "/quick-commits.test.ts", "/socket.test.ts"];
const LEFT_OUT = {
  postgres: [],
  mysql: OF_POSTGRES,
  pgbouncer: OF_COMMANDS,
  mariadb: [...OF_POSTGRES, ...OF_COMMANDS],
};

// Each server is a project, which runs the same files.
module.exports = {
  rootDir: "../..",
  maxWorkers: root.maxWorkers,
  testSequencer: root.testSequencer,
  testTimeout: 120_000,
  projects: Object.entries(JSON.parse(process.env.PERDURE_TEST_SERVERS)).map(([kind, url]) => ({
    displayName: kind,
    rootDir: `${__dirname}/../..`,
    roots: ["<rootDir>/test/sql"],
    globals: { SERVER: { kind, url } },
    testMatch: root.testMatch,
    testPathIgnorePatterns: LEFT_OUT[kind],
    transform: root.transform,
    moduleNameMapper: root.moduleNameMapper,
    resolver: root.resolver,
  })),
};
