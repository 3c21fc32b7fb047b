// Two real processes save and run jobs, and are killed again and again, as are their servers.
// CRASH_SAVES and CRASH_KILLS make it longer, and SEED moves the kills.
import { existsSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { until } from '../support/async';
import { launch, tempDir } from '../support/process';
import { BACK_ENDS, createBackEnd } from './support/back-ends';
import { createDatabase, own, type Database } from './support/database';
import { HOST, startPostgres, startRedis } from './support/servers';

const SAVES = Number(process.env.CRASH_SAVES ?? 1200);
const SHARE = SAVES / 2;
const KILLS_EACH = Number(process.env.CRASH_KILLS ?? 6) / 2;
const SEED = Number(process.env.SEED ?? 1);
/** Only there to end a test that is stuck, also on a machine that is busy. */
const LIMIT_MS = 400_000;

/** After how many saves to kill a process: one random moment in each equal stretch of its share. */
function killMoments(seed: number) {
  const stretch = Math.floor(SHARE / KILLS_EACH);
  return fc
    .sample(fc.noBias(fc.integer({ min: 1, max: stretch })), { seed, numRuns: KILLS_EACH })
    .map((offset, index) => index * stretch + offset);
}

/** A shop that boots while PostgreSQL is down ends, as it should, so boots and outages take turns. */
function turns() {
  let last: Promise<unknown> = Promise.resolve();
  return (work: () => Promise<unknown>) => (last = last.then(work));
}

/** A process that is started again whenever it is killed, be it by the test or by itself. */
class Shop {
  kills = 0;
  readonly ended: Promise<void>;
  private process: ReturnType<typeof launch> | undefined;
  private isClosed = false;

  constructor(
    private readonly env: { BEGUN: string },
    private readonly inTurn: ReturnType<typeof turns>,
  ) {
    writeFileSync(env.BEGUN, '');
    this.ended = this.keepAlive();
  }

  get begun() {
    return statSync(this.env.BEGUN).size;
  }

  async kill() {
    await until(() => this.process, LIMIT_MS);
    await this.process?.kill('SIGKILL');
  }

  async close() {
    this.isClosed = true;
    await this.inTurn(async () => this.process?.kill('SIGKILL')).catch(() => {});
  }

  private async keepAlive() {
    while (!this.isClosed) {
      await this.inTurn(async () => {
        if (this.isClosed) return;
        const started = launch(
          process.execPath,
          [join(__dirname, 'support/crashing-shop.mjs')],
          this.env,
        );
        await started.waitFor(/started/);
        this.process = started;
      });
      const { status = 'SIGKILL', output = '' } = (await this.process?.ended) ?? {};
      this.process = undefined;
      if (!this.isClosed) this.kills++;
      if (status !== 'SIGKILL') throw new Error(`A shop ended by itself:\n${output}`);
    }
  }
}

/** Lets a paused shop go on, once another process has credited the order that it was crediting. */
async function endPause(file: string, database: Database) {
  const id = existsSync(file) && readFileSync(file, 'utf8');
  if (!id) return;
  // PostgreSQL may be down.
  const rows = await database
    .query(`SELECT 1 FROM points WHERE order_id = '${id}'`)
    .catch(() => []);
  if (rows.length > 0) rmSync(file);
}

it.each(BACK_ENDS)(
  'through crashes, the jobs of committed saves run, each key in order and each transactional one once, %s',
  async (name) => {
    const postgres = await own(startPostgres({ fsync: true }));
    const redis = name === 'on BullMQ' ? await own(startRedis({ fsync: true })) : undefined;
    const database = await createDatabase('postgres', postgres.port);
    await database.query('CREATE TABLE customers (id INTEGER PRIMARY KEY, step INTEGER)');
    // It has no key, so that a second effect would show.
    await database.query('CREATE TABLE points (order_id VARCHAR(64))');
    const backEnd = await createBackEnd(name, redis?.port);
    const FOLDER = tempDir();
    const linesOf = (file: string) =>
      readFileSync(join(FOLDER, file), 'utf8').trimEnd().split('\n');
    writeFileSync(join(FOLDER, 'events'), '');

    const inTurn = turns();
    const shops = [0, 1].map((index) => {
      const env = {
        FOLDER,
        BEGUN: join(FOLDER, `begun-${index}`),
        FIRST: index * SHARE + 1,
        LAST: (index + 1) * SHARE,
        DATABASE_URL: database.url,
        REDIS_URL: redis ? `redis://${HOST}:${redis.port}` : '',
        QUEUE: backEnd.queueName,
      };
      return new Shop(env, inTurn);
    });
    const killing = shops.map(async (shop, index) => {
      for (const moment of killMoments(SEED + index)) {
        await until(() => shop.begun >= moment, LIMIT_MS);
        await shop.kill();
      }
    });
    const restarting = [postgres, redis].map(async (server, index) => {
      const moment = (SAVES * (index + 1)) / 3;
      await until(() => shops[0].begun + shops[1].begun >= moment, LIMIT_MS);
      if (server) await inTurn(() => server.kill().then(server.start));
    });
    let haveFaultsEnded = false;
    const faults = Promise.all([...killing, ...restarting]).then(() => (haveFaultsEnded = true));
    const settled = until(async () => {
      await endPause(join(FOLDER, 'paused'), database);
      const areSaved =
        haveFaultsEnded && [0, 1].every((index) => existsSync(join(FOLDER, `begun-${index}.done`)));
      if (!areSaved || existsSync(join(FOLDER, 'paused'))) return false;
      return (await database.rows()) === 0 && backEnd.isIdle();
    }, LIMIT_MS);

    try {
      await Promise.race([Promise.all([faults, settled]), ...shops.map(({ ended }) => ended)]);
    } finally {
      for (const shop of shops) await shop.close();
    }

    const committed = await database.orders();
    const mails = linesOf('mailed').sort();
    const repeated = new Set(mails.filter((id, index) => id === mails[index - 1]));
    process.stdout.write(
      `Crash test ${name}, SEED=${SEED}: ${committed.length} of ${SAVES} saves committed, ` +
        `${shops[0].kills + shops[1].kills} processes killed, ${repeated.size} mails sent twice or more.\n`,
    );
    expect([...new Set(mails)]).toEqual(committed);
    // Every tenth save is declined, and each fault costs a few more.
    expect(committed.filter((id) => Number(id) % 10 === 0)).toEqual([]);
    expect(committed.length).toBeGreaterThan(SAVES * 0.7);

    const points = await database.query('SELECT order_id FROM points');
    expect(points.map(({ order_id }) => order_id as string).sort()).toEqual(committed);
    expect(new Set(linesOf('events'))).toEqual(new Set(['takeover', 'kill after a commit']));

    const sent = linesOf('sent').map((line) => line.split(' ').map(Number));
    const customers = await database.query('SELECT id, step FROM customers');
    for (const { id, step: last } of customers) {
      const steps = sent.filter(([customer]) => customer === id).map(([, step]) => step);
      // A crash may repeat a job, but only before the next one of its key.
      const withoutRepeats = steps.filter((step, index) => step !== steps[index - 1]);
      expect(withoutRepeats).toEqual(Array.from({ length: last }, (_, index) => index + 1));
    }
    expect(customers.reduce((sum, { step }) => sum + step, 0)).toBe(committed.length);
  },
  2 * LIMIT_MS,
);
