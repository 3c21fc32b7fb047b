// Saves with their jobs on one PostgreSQL: the outbox beside graphile-worker and pg-boss.
import { cpus } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { fromPg } from 'nest-hooks/outbox';
import { HOST, startPostgres } from '../integrations/support/servers.js';
import { requireSide } from '../integrations/support/side-install.mjs';
import { OrderPlacedHook, quantile, startShop } from './outbox-shop.mjs';

const { Pool } = requireSide('pg');
const graphile = requireSide('graphile-worker');
const PgBoss = requireSide('pg-boss');

const SAVERS = 10;
const SAVES = 4000;
const LONE_SAVES = 40;
const ROUNDS = Number(process.env.ROUNDS ?? 7);

/** Each starts its worker, and gives `save`, which calls `transact` with what adds a job. */
const CONTESTANTS = {
  async 'nest-hooks'(pool, onJob) {
    const { app, hooks } = await startShop(fromPg(pool), onJob);
    const addJob = (transaction, id) => hooks.runHook(new OrderPlacedHook(id), { transaction });
    return {
      save: (transact) => hooks.unitOfWork(() => transact(addJob)),
      stop: () => app.close(),
    };
  },

  async 'graphile-worker'(pool, onJob) {
    const worker = { localQueue: { size: 500 }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
    const runner = await graphile.run({
      pgPool: pool,
      concurrency: 10,
      noHandleSignals: true,
      logger: new graphile.Logger(() => () => {}),
      taskList: { mail: async () => void onJob() },
      preset: { worker },
    });
    const addJob = (client, id) =>
      client.query("SELECT graphile_worker.add_job('mail', $1)", [new OrderPlacedHook(id)]);
    return { save: (transact) => transact(addJob), stop: () => runner.stop() };
  },

  async 'pg-boss'(pool, onJob) {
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
    return { save: (transact) => transact(addJob), stop: () => boss.stop({ wait: true }) };
  },
};

const postgres = await startPostgres({ fsync: true });
const connect = (database) =>
  new Pool({ host: HOST, port: postgres.port, user: 'postgres', database, max: SAVERS + 5 })
    .on('error', () => {})
    .on('connect', (client) => client.on('error', () => {}));
const admin = connect('postgres');
let databases = 0;

/** One round of one contestant, in a new database. */
async function measure(start) {
  await admin.query(`CREATE DATABASE round_${++databases}`);
  await admin.query('CHECKPOINT');
  const pool = connect(`round_${databases}`);
  await pool.query('CREATE TABLE orders (id SERIAL PRIMARY KEY)');
  let onJob;
  const contestant = await start(pool, () => onJob());
  const jobsStarted = (count) =>
    new Promise((resolve) => (onJob = () => --count === 0 && resolve(performance.now())));

  let commitSentAt;
  async function transact(addJob) {
    const client = await pool.connect();
    await client.query('BEGIN');
    const { rows } = await client.query('INSERT INTO orders DEFAULT VALUES RETURNING id');
    await addJob(client, rows[0].id);
    commitSentAt = performance.now();
    await client.query('COMMIT');
    client.release();
  }

  async function saveMany(count) {
    const [startedAt, done] = [performance.now(), jobsStarted(count)];
    const saver = async () => {
      for (let made = 0; made < count / SAVERS; made++) await contestant.save(transact);
    };
    await Promise.all(Array.from({ length: SAVERS }, saver));
    return (await done) - startedAt;
  }

  await saveMany(500);
  const lone = [];
  for (let count = 0; count < LONE_SAVES; count++) {
    await setTimeout(20);
    const started = jobsStarted(1);
    await contestant.save(transact);
    lone.push((await started) - commitSentAt);
    // It polls twice a second, so a few samples tell as much.
    if (lone.at(-1) > 100 && count >= 4) break;
  }
  const total = await saveMany(SAVES);
  await contestant.stop();
  await pool.end();
  return { total, lone: quantile(lone, 0.5) };
}

try {
  const results = Object.fromEntries(Object.keys(CONTESTANTS).map((name) => [name, []]));
  for (let round = 0; round < ROUNDS; round++) {
    const names = Object.keys(CONTESTANTS);
    const inTurn = names.map((_, at) => names[(at + round) % names.length]);
    for (const name of inTurn) results[name].push(await measure(CONTESTANTS[name]));
  }
  const table = {};
  for (const [name, rounds] of Object.entries(results)) {
    const [totals, lones] = ['total', 'lone'].map((key) => rounds.map((round) => round[key]));
    table[name] = {
      [`${SAVES} saves and jobs, ms`]: Math.round(quantile(totals, 0.5)),
      range: [0, 1].map((share) => Math.round(quantile(totals, share))).join(' to '),
      'from COMMIT to a lone job, ms': Number(quantile(lones, 0.5).toFixed(2)),
    };
  }
  console.log(`Node ${process.version}, ${cpus().length} x ${cpus()[0].model}, ${ROUNDS} rounds`);
  console.table(table);
} finally {
  await admin.end();
  await postgres.dispose();
}
