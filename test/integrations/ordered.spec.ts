import assert from 'node:assert';
import { Snooze } from 'nest-hooks';
import { logs } from '../support/app';
import { failureOf, gate, raise, turn, until } from '../support/async';
import { DIALECTS, OUTBOX } from './support/database';
import { createOrderedShop, keyOf, NO_POLLS, type OrderedShop } from './support/ordered-shop';
import { untilEmpty } from './support/outbox-app';
import { openOldApp, RELEASES } from './support/previous-release';
import { OrderPlacedHook } from './support/shop';

const HOUR = 3_600_000;
const orders = (key: string, count: number) =>
  Array.from({ length: count }, (_, index) => `${key}:${index + 1}`);
const failing =
  (...ids: string[]) =>
  (id: string) =>
    ids.includes(id) && raise(new Error('The partner is down.'));

/** After these, an app claims ahead. */
const quickJobs = () => Array.from({ length: 150 }, (_, key) => `${key}:1`);

/** Writes the jobs in one transaction. */
function saveAll({ client, run }, ids: string[]) {
  return client.transaction(async (transaction) => {
    for (const id of ids) await run(id, transaction);
  });
}

let shop: OrderedShop;
afterEach(() => assert.deepEqual([...shop.overlaps, ...logs.error], []));

describe.each([
  ['postgres', 'with a pool', {}],
  ['mysql', 'with a pool', {}],
  ['sqlite', 'in a file', {}],
  ['postgres', 'on one connection', { oneConnection: true }],
  ['mysql', 'on one connection', { oneConnection: true }],
  ['postgres', 'in front of BullMQ', { backEnd: 'on BullMQ' }],
] as const)('ordered jobs on %s, %s', (dialect, _, setUp) => {
  beforeEach(async () => void (shop = await createOrderedShop(dialect, setUp)));

  it('run one at a time and as written, through retries and among three apps', async () => {
    const keys = ['a', 'b', 'c', 'd'];
    const isRetried = (id) => /[258]$/.test(id);
    const options = {
      root: { defer: { concurrency: 2 } },
      mail: { retry: { attempts: 2, delay: 15 } },
      handle: (id, { attempt }) => turn().then(() => attempt === 1 && isRetried(id) && raise('no')),
    };
    const apps = [await shop.open(options), await shop.open(options), await shop.open(options)];
    for (let step = 1; step <= 9; step++) {
      await saveAll(
        apps[step % 3],
        keys.map((key) => `${key}:${step}`),
      );
    }
    await untilEmpty(shop.database);
    const attemptsOf = (key) => orders(key, 9).flatMap((id) => (isRetried(id) ? [id, id] : id));
    expect(keys.map(shop.startedOf)).toEqual(keys.map(attemptsOf));
  });

  it('wait for a job on another app while other keys go on, and then for no poll', async () => {
    const first = gate();
    const options = { outbox: NO_POLLS, handle: (id) => id === 'a:1' && first };
    const [one, other] = [await shop.open(options), await shop.open(options)];
    await one.save('a:1');
    await shop.untilStarted('a:1');
    await saveAll(other, ['a:2', 'b:1', 'a:3', 'b:2']);
    await shop.untilStarted('b:2');
    await shop.untilBlocked(2);
    expect(shop.started).toEqual(['a:1', 'b:1', 'b:2']);
    expect(await one.outbox.stats()).toMatchObject({
      blocked: 2,
      waiting: 0,
      delayed: 0,
      lagMs: 0,
    });

    first.open();
    await untilEmpty(shop.database);
    expect(shop.startedOf('a')).toEqual(orders('a', 3));
  });

  it('wait behind a delay, a back-off and a snooze, and keep a delay of their own', async () => {
    const { outbox, ...app } = await shop.open({
      outbox: NO_POLLS,
      mail: {
        delay: ({ id }) => (['delay:1', 'retry:3'].includes(id) ? HOUR : 0),
        retry: { attempts: 2, delay: HOUR },
      },
      handle(id) {
        if (shop.startedOf(keyOf(id)).length > 1) return;
        if (id === 'retry:1') raise('no');
        if (id === 'snooze:1') raise(new Snooze(HOUR));
      },
    });
    await saveAll(app, [...orders('delay', 2), ...orders('retry', 3), ...orders('snooze', 2)]);
    await until(async () => (await outbox.stats()).delayed === 4);
    await shop.untilBlocked(3);
    expect(shop.started.toSorted()).toEqual(['retry:1', 'snooze:1']);

    for (const key of ['delay', 'snooze']) await outbox.runNow({ action: 'mail', key });
    const [{ id }] = await outbox.list({ action: 'mail', key: 'retry' });
    await outbox.runNow({ id });
    await until(async () => (await shop.database.rows()) === 1);
    expect(['delay', 'retry', 'snooze'].map(shop.startedOf)).toEqual([
      ['delay:1', 'delay:2'],
      ['retry:1', 'retry:1', 'retry:2'],
      ['snooze:1', 'snooze:1', 'snooze:2'],
    ]);
  });

  it('are held up by a failed job until it is retried, purged or cancelled', async () => {
    const cures = ['retry', 'purge', 'cancel'];
    const { outbox, ...app } = await shop.open({
      outbox: NO_POLLS,
      handle: (id) => shop.startedOf(keyOf(id)).length === 1 && raise('no'),
    });
    await saveAll(
      app,
      cures.flatMap((cure) => orders(cure, 3)),
    );
    await shop.untilFailed(3);
    await shop.untilBlocked(6);
    expect(shop.started).toHaveLength(3);

    for (const cure of cures) {
      const [{ id }] = await outbox.list({ action: 'mail', key: cure, state: 'failed' });
      expect(await outbox[cure]({ id })).toBe(1);
      await shop.untilStarted(`${cure}:3`);
    }
    expect(cures.map(shop.startedOf)).toEqual([
      ['retry:1', ...orders('retry', 3)],
      orders('purge', 3),
      orders('cancel', 3),
    ]);
  });

  it('pass a failed job with `skipFailed`, whose retry waits for the running one', async () => {
    const second = gate();
    const options = {
      skipFailed: true,
      outbox: NO_POLLS,
      handle: (id) => (shop.started.length === 1 ? raise('no') : id === 'a:2' && second),
    };
    const [one, other] = [await shop.open(options), await shop.open(options)];
    await saveAll(one, orders('a', 3));
    await shop.untilStarted('a:2');
    expect(await other.outbox.retry()).toBe(1);
    await shop.untilBlocked(2);
    expect(shop.started).toEqual(['a:1', 'a:2']);

    second.open();
    await untilEmpty(shop.database);
    expect(shop.started).toEqual(['a:1', 'a:2', 'a:1', 'a:3']);
  });

  it('are waited for by `drain()` and a shutdown, but not behind a failure or a delay', async () => {
    const app = await shop.open({
      outbox: NO_POLLS,
      mail: { delay: ({ id }) => (id === 'delayed:1' ? HOUR : 0) },
      handle: (id) => (id === 'snoozed:1' ? raise(new Snooze(HOUR)) : failing('failed:1')(id)),
    });
    const stuck = ['failed', 'delayed', 'snoozed'].flatMap((key) => orders(key, 2));
    await saveAll(app, [...stuck, ...orders('a', 4)]);
    await app.hooks.drain();
    expect(shop.started.toSorted()).toEqual([...orders('a', 4), 'failed:1', 'snoozed:1']);

    await saveAll(app, ['failed:3', 'delayed:3', ...orders('b', 4)]);
    await app.app.close();
    expect(shop.started.slice(6)).toEqual(orders('b', 4));
    expect([await shop.database.rows(), logs.warn]).toEqual([8, []]);
  });
});

describe.each(DIALECTS)('the keys on %s', (dialect) => {
  beforeEach(async () => void (shop = await createOrderedShop(dialect)));

  it('are free again after a crash, SQL by hand and an earlier release', async () => {
    const keys = ['crash', 'hand', 'old'];
    const writer = await shop.open({ handle: failing(...keys.map((key) => `${key}:1`)) });
    await saveAll(
      writer,
      keys.flatMap((key) => orders(key, 2)),
    );
    await shop.untilFailed(3);
    await shop.untilBlocked(3);
    await writer.app.close();
    const firstOf = (key) => `WHERE failure IS NOT NULL AND job LIKE '%"${key}:1"%'`;
    const { query } = shop.database;

    // This app can run none of the jobs, so all that it does for them is its sweep.
    const sweeper = await shop.open({ mail: { name: 'other' }, outbox: { lease: 300 } });
    const old = await openOldApp(RELEASES.at(-1)!, shop.database);
    await query(`UPDATE ${OUTBOX} SET failure = NULL, available_at = 0 ${firstOf('old')}`);
    await until(() => old.mailed.length === 2);
    expect(old.mailed).toEqual(orders('old', 2));
    await old.app.close();
    await sweeper.app.close();

    shop.started.length = 0;
    await shop.open({ outbox: { lease: 1000 } });
    await query(`DELETE FROM ${OUTBOX} ${firstOf('hand')}`);
    await query(
      `UPDATE ${OUTBOX} SET failure = NULL, owner = 'dead', available_at = ${Date.now() + 200} ${firstOf('crash')}`,
    );
    await untilEmpty(shop.database);
    expect(keys.map(shop.startedOf)).toEqual([orders('crash', 2), ['hand:2'], []]);
  });

  it('may be any text, are compared exactly within one action, and stay out of logs', async () => {
    const keys = [
      'secret',
      'Secret',
      'secret ',
      'sécret',
      '',
      "secret'\0%\n😀",
      '\ud800',
      '\ud801',
    ];
    keys.push('secret'.repeat(2000));
    const app = await shop.open({ root: { onError: undefined }, handle: () => raise('no') });
    const other: string[] = [];
    app.hooks.on(OrderPlacedHook, ({ id }) => void other.push(id), {
      name: 'other',
      defer: true,
      ordered: { key: ({ id }) => keyOf(id) },
    });
    const all = keys.flatMap((key) => orders(key, 2));
    await saveAll(app, all);
    await app.hooks.drain();

    expect(shop.started.toSorted()).toEqual(keys.map((key) => `${key}:1`).sort());
    expect(other.toSorted()).toEqual(all.toSorted());
    const errors = logs.error.splice(0);
    expect(errors).toHaveLength(keys.length);
    expect([...errors, ...logs.warn, ...logs.log].join()).not.toMatch(/ecret/);
  });

  it('keep their order among quick jobs, which are claimed ahead, when one fails or is slow', async () => {
    const mail = { retry: { attempts: 2, delay: 20 } };
    const writer = await shop.open({ mail, outbox: { relay: false } });
    const keys = ['quick', 'retried', 'failed', 'slow'];
    await saveAll(writer, [...quickJobs(), ...keys.flatMap((key) => orders(key, 4))]);
    const slow = gate();
    await shop.open({
      mail,
      handle(id, { attempt }) {
        if (id === 'failed:2' || (id === 'retried:2' && attempt === 1)) raise('no');
        return id === 'slow:2' && slow;
      },
    });
    await until(async () => (await shop.database.rows()) === 6);
    await shop.untilBlocked(4);
    slow.open();
    await until(async () => (await shop.database.rows()) === 3);
    expect(
      keys.map((key) =>
        shop
          .startedOf(key)
          .map((id) => id.at(-1))
          .join(''),
      ),
    ).toEqual(['1234', '12234', '122', '1234']);
  });

  it('do not hold up a row that was written without one', async () => {
    const unordered = await shop.open({ mail: { ordered: undefined }, outbox: { relay: false } });
    const app = await shop.open({ handle: failing('a:1') });
    await saveAll(app, orders('a', 2));
    await shop.untilFailed(1);
    await unordered.save('a:3');
    await shop.untilStarted('a:3');
    expect(shop.started).toEqual(['a:1', 'a:3']);
  });

  it('that are long are blocked in bulk, and no sweep misses the keys behind them', async () => {
    const writer = await shop.open({ outbox: { relay: false } });
    await saveAll(writer, ['long:1', 'long:2']);
    const { query } = shop.database;
    const columns = 'version, action, queue, schedule, job, available_at, order_key';
    const id = dialect === 'mysql' ? 'UUID()' : `'copy-' || (seq + 10000 * $round)`;
    for (let round = 0; round < 12; round++) {
      await query(
        `INSERT INTO ${OUTBOX} (id, ${columns})
          SELECT ${id.replace('$round', `${round}`)}, ${columns} FROM ${OUTBOX} WHERE seq > 1`,
      );
    }
    const keys = ['a', 'b', 'c', 'd', 'e', 'f'];
    await saveAll(
      writer,
      keys.flatMap((key) => orders(key, 2)),
    );

    let statements = 0;
    const first = await shop.open({
      root: { defer: { concurrency: 2 } },
      outbox: NO_POLLS,
      intercept: (_, send) => (statements++, send()),
      handle: (id) => id.endsWith(':1') && raise('no'),
    });
    await shop.untilFailed(7);
    await shop.untilBlocked(4096 + 6);
    expect(statements).toBeLessThan(1000);
    await first.app.close();

    await query(`DELETE FROM ${OUTBOX} WHERE failure IS NOT NULL AND seq > 1`);
    await shop.open({ outbox: NO_POLLS });
    await until(() => shop.started.length === 13);
    expect(shop.started.slice(7).sort()).toEqual(keys.map((key) => `${key}:2`));
  });
});

// SQLite has one writer at a time, so its rows are committed in the order of writing.
describe.each(['postgres', 'mysql'] as const)('an open transaction on %s', (dialect) => {
  beforeEach(async () => void (shop = await createOrderedShop(dialect)));

  it('holds up no save or job of its key, and its job waits for the running one', async () => {
    const [written, commit, second] = [gate(), gate(), gate()];
    const options = { handle: (id) => id === 'a:3' && second };
    const [one, other] = [await shop.open(options), await shop.open(options)];
    const late = one.save('a:1', () => (written.open(), commit));
    await written;
    await saveAll(other, ['a:2', 'a:3', 'a:4']);
    await shop.untilStarted('a:3');
    commit.open();
    await late;
    await shop.untilBlocked(2);
    expect(shop.started).toEqual(['a:2', 'a:3']);

    second.open();
    await untilEmpty(shop.database);
    expect(shop.started).toEqual(['a:2', 'a:3', 'a:1', 'a:4']);
  });

  it('is not passed by a later job that an app has claimed ahead', async () => {
    const [written, commit, second] = [gate(), gate(), gate()];
    const writer = await shop.open({ outbox: { relay: false } });
    const late = writer.save('a:1', () => (written.open(), commit));
    await written;
    await saveAll(writer, [...quickJobs(), 'a:2', 'a:3', 'a:4']);
    await shop.open({
      outbox: NO_POLLS,
      async handle(id) {
        if (id !== 'a:2') return;
        commit.open();
        await late;
        second.open();
      },
    });
    await second;
    await shop.open();
    await untilEmpty(shop.database);
    expect(shop.startedOf('a')).toEqual(['a:2', 'a:1', 'a:3', 'a:4']);
  });

  it("that has changed its record first puts its job in the order of the record's commits", async () => {
    const apps = [await shop.open(), await shop.open()];
    await shop.database.query('CREATE TABLE stock (id INTEGER PRIMARY KEY, revision INTEGER)');
    await shop.database.query('INSERT INTO stock VALUES (1, 0)');
    const change = ({ client, run }) =>
      client.transaction(async (transaction) => {
        await transaction.run('UPDATE stock SET revision = revision + 1 WHERE id = 1');
        const [{ revision }] = await transaction.run('SELECT revision FROM stock');
        await run(`a:${revision}`, transaction);
      });
    await Promise.all(Array.from({ length: 12 }, (_, index) => change(apps[index % 2])));
    await untilEmpty(shop.database);
    expect(shop.started).toEqual(orders('a', 12));
  });
});

describe.each(DIALECTS)("a transaction on the app's one connection, on %s", (dialect) => {
  beforeEach(async () => void (shop = await createOrderedShop(dialect, { oneConnection: true })));

  it('cannot leave a key blocked by rolling its release back', async () => {
    let rollbacks = 0;
    const app = await shop.open({
      outbox: NO_POLLS,
      handle: (id) => id === 'a:1' && shop.untilBlocked(1),
      intercept: async (sql, send) =>
        /SET available_at = CASE WHEN available_at > 1000000000000000/.test(sql) &&
        rollbacks++ === 0
          ? failureOf(app.client.transaction(() => send().then(raise)))
          : send(),
    });
    await saveAll(app, orders('a', 2));
    await untilEmpty(shop.database);
    expect([shop.started, rollbacks]).toEqual([orders('a', 2), 2]);
  });

  it('cannot let a job pass by deleting the one before it for a moment', async () => {
    let isArmed = false;
    const app = await shop.open({
      handle: failing('a:1'),
      async intercept(sql, send) {
        if (!isArmed || !sql.includes('is_first')) return send();
        isArmed = false;
        return failureOf(
          app.client.transaction(async (tx) => {
            await tx.run(`DELETE FROM ${OUTBOX} WHERE failure IS NOT NULL`);
            raise(await send());
          }),
        );
      },
    });
    await app.save('a:1');
    await app.hooks.drain();
    isArmed = true;
    await app.save('a:2');
    await shop.untilBlocked(1);
    expect([shop.started, isArmed]).toEqual([['a:1'], false]);
  });
});
