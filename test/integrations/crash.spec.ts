import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { until } from '../support/async';
import { launch, tempDir } from '../support/process';
import { BACK_ENDS, createBackEnd } from './support/back-ends';
import { createDatabase, own } from './support/database';
import { HOST, startPostgres, startRedis } from './support/servers';

const SAVES = 5000;
const SHARE = SAVES / 2;
const KILLS_EACH = 5;
const SEED = Number(process.env.SEED ?? 1);
/** Only there to end a test that is stuck, also on a machine that is busy. */
const LIMIT_MS = 400_000;

/** After how many saves to kill a process: one random moment in each equal stretch of its share. */
function killMoments(seed: number) {
  const stretch = SHARE / KILLS_EACH;
  return fc
    .sample(fc.noBias(fc.integer({ min: 1, max: stretch })), { seed, numRuns: KILLS_EACH })
    .map((offset, index) => index * stretch + offset);
}

function emptyFile() {
  const file = join(tempDir(), 'log');
  writeFileSync(file, '');
  return file;
}

it.each(BACK_ENDS)(
  'a job runs if and only if its save was committed, through crashes, %s',
  async (name) => {
    const postgres = await own(startPostgres({ fsync: true }));
    const redis = name === 'on BullMQ' ? await own(startRedis({ fsync: true })) : undefined;
    const database = await createDatabase('postgres', postgres.port);
    const backEnd = await createBackEnd(name, redis?.port);
    const MAILED = emptyFile();
    const shops = [0, 1].map((index) => {
      const env = {
        MAILED,
        BEGUN: emptyFile(),
        FIRST: index * SHARE + 1,
        LAST: (index + 1) * SHARE,
        DATABASE_URL: database.url,
        REDIS_URL: redis ? `redis://${HOST}:${redis.port}` : '',
        QUEUE: backEnd.queueName,
      };
      const start = () =>
        launch(process.execPath, [join(__dirname, 'support/crashing-shop.mjs')], env);
      return { start, process: start(), begun: () => statSync(env.BEGUN).size };
    });

    // A shop that boots while PostgreSQL is down ends, as it should, so the two faults take turns.
    let faults: Promise<unknown> = Promise.resolve();
    const inTurn = (fault: () => Promise<unknown>) => (faults = faults.then(fault));

    const killing = shops.map(async (shop, index) => {
      for (const moment of killMoments(SEED + index)) {
        await until(() => shop.begun() >= moment, LIMIT_MS);
        const { status, output } = await shop.process.kill('SIGKILL');
        if (status !== 'SIGKILL') throw new Error(`A shop ended by itself:\n${output}`);
        await inTurn(() => (shop.process = shop.start()).waitFor(/started/));
      }
      await until(() => shop.begun() === SHARE, LIMIT_MS);
      await shop.process.waitFor(/all saves made/);
    });
    const restarting = [postgres, redis].map(async (server, index) => {
      const moment = (SAVES * (index + 1)) / 3;
      await until(() => shops[0].begun() + shops[1].begun() >= moment, LIMIT_MS);
      if (server) await inTurn(() => server.kill().then(server.start));
    });

    try {
      await Promise.all([...killing, ...restarting]);
      await until(async () => (await database.rows()) === 0 && backEnd.isIdle(), LIMIT_MS);
    } finally {
      for (const shop of shops) await shop.process.kill('SIGKILL');
    }

    const committed = await database.orders();
    const mails = readFileSync(MAILED, 'utf8').trimEnd().split('\n').sort();
    const repeated = new Set(mails.filter((id, index) => id === mails[index - 1]));
    process.stdout.write(
      `Crash test ${name}, SEED=${SEED}: ${committed.length} of ${SAVES} saves committed, ` +
        `${2 * KILLS_EACH} kills, ${repeated.size} jobs ran twice or more.\n`,
    );
    expect([...new Set(mails)]).toEqual(committed);
    // Every tenth save is declined, and each fault costs a few more.
    expect(committed.filter((id) => Number(id) % 10 === 0)).toEqual([]);
    expect(committed.length).toBeGreaterThan(SAVES * 0.8);
  },
  2 * LIMIT_MS,
);
