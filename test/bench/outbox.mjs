// What the outbox costs on real servers. PostgreSQL has fsync on. Name the cases to run, or it runs all:
//   saves                                       one save at a time
//   backlog [default] [named] [behind] [bullmq] BACKLOG rows against a tenth of them
//   crowded [postgres] [mariadb]                a lone job behind CROWD due rows
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { HOST, startMySql, startPostgres, startRedis } from '../integrations/support/servers.js';
import { requireSide } from '../integrations/support/side-install.mjs';
import { measureBacklog } from './outbox-backlog.mjs';
import { measureCrowded } from './outbox-crowded.mjs';
import { measureSaves } from './outbox-saves.mjs';
import { MACHINE, picked } from './outbox-shop.mjs';

const { DataSource } = requireSide('typeorm');

const SERVERS = {
  postgres: { start: () => startPostgres({ fsync: true }), username: 'postgres' },
  mariadb: { start: startMySql, username: 'root' },
};

/** Calls `work` with a database on a new server. */
async function onServer(type, work) {
  const { start, username } = SERVERS[type];
  const server = await start();
  const options = { type, host: HOST, port: server.port, username };
  let db;
  try {
    const admin = await new DataSource(options).initialize();
    await admin.query('CREATE DATABASE shop');
    await admin.destroy();
    db = await new DataSource({ ...options, database: 'shop' }).initialize();
    return await work(db);
  } finally {
    await db?.destroy();
    await server.dispose();
  }
}

const redis = await startRedis();
const bullMq = () => [HooksBullMqModule.forRoot({ connection: { host: HOST, port: redis.port } })];

const BACKLOGS = {
  default: {},
  named: { queue: 'exports' },
  // As many delayed rows, and as many failed ones.
  behind: { isBehindOthers: true, share: 0.1 },
  bullmq: { imports: bullMq, share: 0.1 },
};

const CASES = {
  saves: () =>
    onServer('postgres', async (db) => {
      const [inProcess, onBullMq] = [await measureSaves(db, []), await measureSaves(db, bullMq())];
      const row = (label) => [label, { 'in process': inProcess[label], BullMQ: onBullMq[label] }];
      return Object.fromEntries(Object.keys(inProcess).map(row));
    }),

  backlog: () =>
    onServer('postgres', async (db) => {
      const table = {};
      for (const name of picked(Object.keys(BACKLOGS)))
        table[name] = await measureBacklog(db, BACKLOGS[name]);
      return table;
    }),

  async crowded() {
    const table = {};
    for (const type of picked(Object.keys(SERVERS))) {
      for (const [rows, figures] of Object.entries(await onServer(type, measureCrowded))) {
        table[`${type}, rows ${rows}`] = figures;
      }
    }
    return table;
  },
};

try {
  console.log(MACHINE);
  for (const name of picked(Object.keys(CASES))) console.table(await CASES[name]());
} finally {
  await redis.dispose();
}
