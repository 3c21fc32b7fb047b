// The outbox beside graphile-worker and pg-boss, on one PostgreSQL with fsync on. Name the cases and
// the contestants to run, or it runs all:
//   saves    SAVES saves with their jobs, and a lone job
//   backlog  BACKLOG quick jobs that are due when the worker starts
import { setTimeout } from 'node:timers/promises';
import { fromPg } from 'nest-hooks/outbox';
import { HOST, startPostgres } from '../integrations/support/servers.js';
import { requireSide } from '../integrations/support/side-install.mjs';
import {
  MACHINE,
  makeModel,
  OrderPlacedHook,
  picked,
  quantile,
  startShop,
  until,
} from './outbox-shop.mjs';

const { Pool } = requireSide('pg');
const graphile = requireSide('graphile-worker');
const PgBoss = requireSide('pg-boss');

const SAVERS = 10;
const SAVES = Number(process.env.SAVES ?? 4000);
const LONE_SAVES = 40;
const BACKLOG = Number(process.env.BACKLOG ?? 30_000);
const ROUNDS = Number(process.env.ROUNDS ?? 7);

const silent = new graphile.Logger(() => () => {});

async function inTransaction(pool, work) {
  const client = await pool.connect();
  await client.query('BEGIN');
  await work(client);
  await client.query('COMMIT');
  client.release();
}

/**
 * `start` starts the worker, and gives what opens a transaction and what adds a job in it.
 * `writeBacklog` gives the name of the table that it has filled.
 */
const CONTESTANTS = {
  'nest-hooks': {
    async start(pool, onJob) {
      const { app, hooks } = await startShop(fromPg(pool), onJob);
      return {
        transact: (work) => hooks.transaction(work),
        addJob: (_client, id) => hooks.runHook(new OrderPlacedHook(id)),
        stop: () => app.close(),
      };
    },
    async writeBacklog(pool) {
      const copy = await makeModel(fromPg(pool));
      await copy(BACKLOG);
      return 'nest_hooks_outbox';
    },
  },

  'graphile-worker': {
    async start(pool, onJob) {
      const worker = { localQueue: { size: 500 }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
      const runner = await graphile.run({
        pgPool: pool,
        concurrency: 10,
        noHandleSignals: true,
        logger: silent,
        taskList: { mail: async () => void onJob() },
        preset: { worker },
      });
      return {
        transact: (work) => inTransaction(pool, work),
        addJob: (client, id) =>
          client.query("SELECT graphile_worker.add_job('mail', $1)", [new OrderPlacedHook(id)]),
        stop: () => runner.stop(),
      };
    },
    async writeBacklog(pool) {
      const utils = await graphile.makeWorkerUtils({ pgPool: pool, logger: silent });
      await utils.migrate();
      const job = { identifier: 'mail', payload: new OrderPlacedHook(0) };
      await utils.addJobs(Array.from({ length: BACKLOG }, () => job));
      await utils.release();
      return 'graphile_worker._private_jobs';
    },
  },

  'pg-boss': {
    async start(pool, onJob) {
      const boss = new PgBoss({ db: { executeSql: (sql, values) => pool.query(sql, values) } });
      await boss.start();
      await boss.createQueue('mail');
      // Its shortest interval, and a batch that holds all the jobs of one.
      const options = { batchSize: SAVES, pollingIntervalSeconds: 0.5 };
      await boss.work('mail', options, async (jobs) => jobs.forEach(() => onJob()));
      const addJob = (client, id) => {
        const db = { executeSql: (sql, values) => client.query(sql, values) };
        return boss.send('mail', new OrderPlacedHook(id), { db });
      };
      return {
        transact: (work) => inTransaction(pool, work),
        addJob,
        stop: () => boss.stop({ wait: true }),
      };
    },
  },
};

/** The time for many saves ends when the last job starts. */
async function measureSaves(contestant, pool) {
  await pool.query('CREATE TABLE orders (id SERIAL PRIMARY KEY)');
  let onJob;
  const { transact, addJob, stop } = await contestant.start(pool, () => onJob());
  const jobsStarted = (count) =>
    new Promise((resolve) => (onJob = () => --count === 0 && resolve(performance.now())));

  let workEndedAt;
  const save = () =>
    transact(async (client) => {
      const { rows } = await client.query('INSERT INTO orders DEFAULT VALUES RETURNING id');
      await addJob(client, rows[0].id);
      workEndedAt = performance.now();
    });

  async function saveMany(count) {
    const [startedAt, done] = [performance.now(), jobsStarted(count)];
    const saver = async () => {
      for (let made = 0; made < count / SAVERS; made++) await save();
    };
    await Promise.all(Array.from({ length: SAVERS }, saver));
    return (await done) - startedAt;
  }

  await saveMany(500);
  const lone = [];
  for (let count = 0; count < LONE_SAVES; count++) {
    await setTimeout(20);
    const started = jobsStarted(1);
    await save();
    lone.push((await started) - workEndedAt);
    // It polls twice a second, so a few samples tell as much.
    if (lone.at(-1) > 100 && count >= 4) break;
  }
  const total = await saveMany(SAVES);
  await stop();
  return { [`${SAVES} saves and jobs`]: total, 'from COMMIT to a lone job': quantile(lone, 0.5) };
}

/** From the first job's start until the table is empty. */
async function measureBacklog(contestant, pool) {
  const table = await contestant.writeBacklog(pool);
  await pool.query(`ANALYZE ${table}`);
  await pool.query('CHECKPOINT');
  let left = BACKLOG;
  let firstAt;
  let onLast;
  const lastStarted = new Promise((resolve) => (onLast = resolve));
  const { stop } = await contestant.start(pool, () => {
    firstAt ??= performance.now();
    if (--left === 0) onLast();
  });
  await lastStarted;
  await until(async () => (await pool.query(`SELECT 1 FROM ${table} LIMIT 1`)).rowCount === 0, 2);
  const total = performance.now() - firstAt;
  await stop();
  return { [`a backlog of ${BACKLOG}`]: total };
}

const postgres = await startPostgres({ fsync: true });
const connect = (database) =>
  new Pool({ host: HOST, port: postgres.port, user: 'postgres', database, max: SAVERS + 5 })
    .on('error', () => {})
    .on('connect', (client) => client.on('error', () => {}));
const admin = connect('postgres');
let databases = 0;

/** One round of one contestant, in a new database. */
async function inNewDatabase(measure, contestant) {
  await admin.query(`CREATE DATABASE round_${++databases}`);
  await admin.query('CHECKPOINT');
  const pool = connect(`round_${databases}`);
  const figures = await measure(contestant, pool);
  await pool.end();
  // Or its autovacuum would run in another's round.
  await admin.query(`DROP DATABASE round_${databases} WITH (FORCE)`);
  return figures;
}

/** The contestants take turns, and each round starts with another. */
async function compare(measure, names) {
  const results = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < ROUNDS; round++) {
    for (const name of names.map((_, at) => names[(at + round) % names.length])) {
      results[name].push(await inNewDatabase(measure, CONTESTANTS[name]));
    }
  }
  const table = {};
  for (const [name, rounds] of Object.entries(results)) {
    for (const label of Object.keys(rounds[0])) {
      const at = (share) =>
        Number(
          quantile(
            rounds.map((round) => round[label]),
            share,
          ).toPrecision(3),
        );
      (table[name] ??= {})[`${label}, ms`] = `${at(0.5)} (${at(0)} to ${at(1)})`;
    }
  }
  console.table(table);
}

try {
  console.log(`${MACHINE}, medians and ranges of ${ROUNDS} rounds`);
  const names = picked(Object.keys(CONTESTANTS));
  const cases = picked(['saves', 'backlog']);
  if (cases.includes('saves')) await compare(measureSaves, names);
  const withBacklog = names.filter((name) => CONTESTANTS[name].writeBacklog);
  if (cases.includes('backlog')) await compare(measureBacklog, withBacklog);
} finally {
  await admin.end();
  await postgres.dispose();
}
