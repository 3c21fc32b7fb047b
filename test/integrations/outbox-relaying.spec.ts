import { job, logs } from '../support/app';
import { gate, never, raise, until, whenAborted } from '../support/async';
import { createBackEnd, setUps } from './support/back-ends';
import { createDatabase, DIALECTS, OUTBOX, type Database } from './support/database';
import { insertRows, openApp, rowsOf, untilEmpty } from './support/outbox-app';
import { pause } from './support/pause';
import { ids, OrderPlacedHook } from './support/shop';

const AN_HOUR = 3_600_000;
const isClaim = (sql) => sql.includes('SET crashes =');

describe.each(setUps())('two services on one table, on %s, %s', (dialect, backEnd) => {
  it("leave each other's rows alone, and warn of those that nobody takes", async () => {
    const database = await createDatabase(dialect);
    await insertRows(database, ['theirs'], { action: 'Mail', available_at: Date.now() - AN_HOUR });
    const untouched = await rowsOf(database);
    const ours = await openApp(database, { imports: (await createBackEnd(backEnd)).imports() });
    await ours.save('ours');
    await until(async () => ours.mailed.length > 0 && (await database.rows()) === 1);
    expect([await rowsOf(database), ours.reported]).toEqual([untouched, []]);
    expect(logs.warn).toEqual([
      expect.stringMatching(/rows of `Mail` .* does not have that action/),
    ]);

    const imports = (await createBackEnd(backEnd)).imports();
    const theirs = await openApp(database, { mail: { name: 'Mail' }, imports });
    await until(() => theirs.mailed.length > 0);
    expect([ours.mailed, theirs.mailed]).toEqual([['ours'], ['theirs']]);
  });
});

describe.each(DIALECTS)('the relay on %s', (dialect) => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase(dialect)));
  const running = async () => (await rowsOf(database)).filter(({ owner }) => owner).length;

  describe('claims only what it can start', () => {
    it('as many rows as it has slots, in the order in which they became due', async () => {
      await insertRows(database, ['third', 'fourth'], { available_at: 3000 });
      await insertRows(database, ['first', 'second'], { available_at: 0 });
      await insertRows(database, ['later'], { available_at: Date.now() + AN_HOUR });
      const release = gate();
      const root = { defer: { concurrency: 3 } };
      const { hooks, mailed } = await openApp(database, { root, handle: () => release });
      await until(() => mailed.length === 3);
      await pause(100);
      expect([[...mailed], await running()]).toEqual([['first', 'second', 'third'], 3]);
      release.open();
      await hooks.drain();
      expect([mailed.slice(3), await database.rows()]).toEqual([['fourth'], 1]);
    });

    it('within a budget of bytes, however many slots it has', async () => {
      for (const id of ids('big', 30)) await insertRows(database, [id], {}, 'x'.repeat(900_000));
      const release = gate();
      const root = { defer: { concurrency: Infinity } };
      const { hooks, mailed } = await openApp(database, { root, handle: () => release });
      await until(() => mailed.length >= 19);
      await pause(100);
      expect([mailed.length, await running()]).toEqual([19, 19]);
      release.open();
      await hooks.drain();
      expect(mailed).toEqual(ids('big', 30));
    });

    it('and releases a claim whose answer was lost, with no crash counted', async () => {
      await insertRows(database, ['a']);
      let isFirst = true;
      const intercept = async (sql, send) => {
        const result = await send();
        if (!isClaim(sql) || !isFirst) return result;
        isFirst = false;
        raise(new Error('connection lost'));
      };
      const { mailed } = await openApp(database, {
        intercept,
        handle: never,
        root: { defer: { drainTimeout: 0 } },
      });
      await until(() => mailed.length > 0);
      expect(await rowsOf(database)).toMatchObject([{ crashes: 0, attempts_made: 0 }]);
    });
  });

  describe('keeps every wait in the table', () => {
    it('a back-off and its attempts outlive a restart, and hold up no shutdown', async () => {
      const attempts: number[] = [];
      const options = {
        mail: { retry: { attempts: 3, delay: AN_HOUR } },
        handle: (_, { attempt }) => raise(attempts.push(attempt)),
        root: { defer: { drainTimeout: AN_HOUR } },
      };
      for (const made of [1, 2]) {
        const { app, save, reported } = await openApp(database, options);
        await (made === 1 ? save('a') : database.query(`UPDATE ${OUTBOX} SET available_at = 0`));
        await until(() => attempts.length === made);
        await app.close();
        const [row] = await rowsOf(database);
        expect([row, reported]).toMatchObject([{ owner: null, attempts_made: made }, []]);
        expect(row.available_at).toBeGreaterThan(Date.now() + AN_HOUR / 2);
      }
      expect(attempts).toEqual([1, 2]);
    });

    it('a delay and a back-off end on time, however long pollInterval is', async () => {
      const { run, mailed } = await openApp(database, {
        mail: { delay: ({ id }) => Number(id), retry: { attempts: 2, delay: 50 } },
        handle: (_, { attempt }) => attempt === 1 && raise('again'),
        outbox: { pollInterval: AN_HOUR },
      });
      for (const delay of ['100', '400']) await run(delay);
      await untilEmpty(database);
      expect(mailed.toSorted()).toEqual(['100', '100', '400', '400']);
    });

    it('a due row whose dueAt is still ahead goes back to wait', async () => {
      const dueAt = Date.now() + AN_HOUR;
      await insertRows(database, ['a'], { schedule: JSON.stringify({ queue: 'default', dueAt }) });
      const { hooks, mailed } = await openApp(database);
      await hooks.drain();
      const [row] = await rowsOf(database);
      expect([mailed, row.owner, row.available_at >= dueAt - 1]).toEqual([[], null, true]);
    });

    it('drain() waits for a back-off, and for its own row in another app', async () => {
      const options = {
        mail: { retry: { attempts: 2, delay: 200 } },
        handle: (_, { attempt }) => (attempt === 1 ? raise('again') : pause(200)),
      };
      const apps = [await openApp(database, options), await openApp(database, options)];
      for (const id of ids('order', 4)) await apps[0].save(id);
      await apps[0].hooks.drain();
      expect([apps.flatMap(({ mailed }) => mailed).length, await database.rows()]).toEqual([8, 0]);
    });

    it('a statement of drain() that fails after the shutdown is no fault of the relay', async () => {
      const [isSent, isClosed] = [gate(), gate()];
      let isDraining = false;
      const intercept = async (sql, send) => {
        if (!isDraining || !sql.includes("debounce_key > ''")) return send();
        isDraining = false;
        isSent.open();
        await isClosed;
        raise(new Error('The pool has ended.'));
      };
      const mail = { debounce: { key: ({ id }) => id } };
      const { app, hooks, save, mailed } = await openApp(database, { mail, intercept });
      await save('a');
      isDraining = true;
      const drained = hooks.drain();
      await isSent;
      await app.close();
      isClosed.open();
      await drained;
      expect([mailed, logs.error]).toEqual([['a'], []]);
    });

    it("a shutdown runs its own due and debounced rows, and leaves other apps' rows", async () => {
      const { app, hooks, save, mailed } = await openApp(database, {
        mail: { debounce: { key: ({ id }) => id, wait: AN_HOUR } },
        handle: () => pause(5),
        root: { defer: { concurrency: 2 } },
        outbox: { pollInterval: AN_HOUR },
      });
      await hooks.drain();
      for (const id of ids('own', 9)) await save(id);
      await insertRows(database, ['other']);
      await app.close();
      expect([mailed.toSorted(), await database.rows()]).toEqual([ids('own', 9), 1]);
    });
  });

  describe('counts crashes', () => {
    it('runs one suspect at a time, beside the healthy rows', async () => {
      await insertRows(database, ids('suspect', 3), { owner: 'dead', crashes: 1, available_at: 0 });
      await insertRows(database, ids('healthy', 4), { owner: 'dead' });
      const release = gate();
      const { hooks, mailed } = await openApp(database, { handle: () => release });
      await until(() => mailed.length >= 5);
      await pause(100);
      expect(mailed).toEqual(['suspect-0', ...ids('healthy', 4)]);
      expect((await rowsOf(database)).map(({ crashes }) => crashes)).toEqual([2, 1, 1, 1, 1, 1, 1]);
      release.open();
      await hooks.drain();
      expect([mailed.length, await database.rows()]).toEqual([7, 0]);
    });
  });

  describe('debounces', () => {
    const mail = { debounce: { key: () => 'same' } };

    it('among six healthy apps, with no overlap and no crash', async () => {
      const events: string[] = [];
      const handle = async (id) => {
        events.push(id);
        await pause(20);
        events.push(id);
      };
      const apps = await Promise.all(ids('app', 6).map(() => openApp(database, { mail, handle })));
      const edits = Array.from({ length: 60 }, (_, index) => String(100 + index));
      for (const [index, id] of edits.entries()) await apps[index % 6].save(id);
      await untilEmpty(database);
      expect([events, events.at(-1)]).toEqual([events.toSorted(), '159']);
      expect([apps.flatMap(({ reported }) => reported), logs.error]).toEqual([[], []]);
    });

    it('a failed row that a newer job has followed cannot be retried', async () => {
      const handle = (id) => id === 'old' && raise('no');
      const { hooks, outbox, save, mailed } = await openApp(database, { mail, handle });
      for (const id of ['old', 'new']) await save(id).then(() => hooks.drain());
      expect(await outbox.retry()).toBe(0);
      expect([mailed, await database.rows()]).toEqual([['old', 'new'], 0]);
    });
  });

  describe('a lost lease', () => {
    const outbox = { lease: 600 };

    it('aborts the job and says why, if no renewal gets through', async () => {
      const [started, unblock] = [gate(), gate()];
      let isBlocked = false;
      const first = await openApp(database, {
        outbox,
        intercept: (_, send) => (isBlocked ? unblock.then(send) : send()),
        handle: (_, { signal }) => {
          isBlocked = true;
          started.open({ reason: whenAborted(signal) });
          return whenAborted(signal).then(raise);
        },
      });
      await first.save('a');
      const reason = await (await started).reason;
      const second = await openApp(database, { outbox });
      await untilEmpty(database);
      unblock.open();
      await first.hooks.drain();
      expect([first.mailed, second.mailed, first.reported]).toEqual([['a'], ['a'], []]);
      expect(reason.code).toBe('HOOKS_ABANDONED');
      expect(logs.warn).toContainEqual(
        expect.stringMatching(/`mail`.* lost its outbox lease.*no free connection.*raise `lease`/),
      );
    });

    it('aborts the job if another app has its row, and leaves that row alone', async () => {
      const { hooks, save, mailed } = await openApp(database, {
        outbox,
        handle: (_, { signal }) => whenAborted(signal).then(raise),
      });
      await save('a');
      await until(() => mailed.length > 0);
      const lease = Date.now() + AN_HOUR;
      await database.query(
        `UPDATE ${OUTBOX} SET owner = 'other', available_at = ${lease}, schedule = '{}', written_by = NULL`,
      );
      await hooks.drain();
      expect(logs.warn).toEqual([expect.stringContaining('lost its outbox lease')]);
      expect(await rowsOf(database)).toMatchObject([{ owner: 'other', available_at: lease }]);
    });

    it('is not taken over by the app whose job is still running', async () => {
      const release = gate();
      const { hooks, save, mailed } = await openApp(database, { handle: () => release });
      await save('a');
      await until(() => mailed.length > 0);
      await database.query(`UPDATE ${OUTBOX} SET available_at = 0`);
      await pause(200);
      expect(await rowsOf(database)).toMatchObject([{ crashes: 0 }]);
      release.open();
      await hooks.drain();
      expect([mailed, await database.rows()]).toEqual([['a'], 0]);
    });

    it('starts nothing that was claimed before a pause', async () => {
      await insertRows(database, ['a']);
      const [claimed, resume] = [gate(), gate()];
      const intercept = async (sql, send) => {
        const result = await send();
        if (sql.includes('id, version') && result[0]?.id) await (claimed.open(), resume);
        return result;
      };
      const paused = await openApp(database, { outbox, intercept });
      await claimed;
      const other = await openApp(database, { outbox });
      await untilEmpty(database);
      resume.open();
      await paused.hooks.drain();
      expect([paused.mailed, other.mailed]).toEqual([[], ['a']]);
    });
  });

  describe('polls', () => {
    it('with one statement, and no more often than pollInterval, whatever the lease', async () => {
      await insertRows(database, ['later'], { available_at: Date.now() + 2 * AN_HOUR });
      await insertRows(database, ['failed'], { available_at: null, failure: 'no' });
      const statements: string[] = [];
      const intercept = (sql, send) => (sql.startsWith('PRAGMA') || statements.push(sql), send());
      const providers = [job('export', { on: [OrderPlacedHook], queue: 'exports' })];
      const root = { defer: { queues: { exports: {} } } };
      const isPoll = (sql) => sql.includes('due_for');

      const rare = await openApp(database, {
        intercept,
        outbox: { pollInterval: AN_HOUR, lease: 40 },
      });
      await until(() => statements.some(isPoll));
      await pause(200);
      expect(statements.filter(isPoll)).toHaveLength(1);
      await rare.app.close();

      await openApp(database, { intercept, providers, root });
      statements.length = 0;
      await until(() => statements.length >= 5);
      expect(statements.every(isPoll)).toBe(true);
    });
  });
});

describe.each(setUps(['postgres', 'mysql']))(
  'commits in reverse order on %s, %s',
  (dialect, backEnd) => {
    it('do not overlap, and the last one is followed by a job', async () => {
      const database = await createDatabase(dialect);
      const queue = await createBackEnd(backEnd);
      const events: string[] = [];
      const [written, commit, finish] = [gate(), gate(), gate()];
      const handle = async (id) => {
        events.push(`start ${id}`);
        if (id === 'newer') await finish;
        events.push(`end ${id}`);
      };
      const open = () =>
        openApp(database, {
          mail: { debounce: { key: () => '' } },
          handle,
          imports: queue.imports(),
        });
      const apps = [await open(), await open()];
      const older = apps[0].save('older', () => (written.open(), commit));
      await written;
      await apps[1].save('newer');
      await until(() => events.length > 0);
      commit.open();
      await older;
      await pause(300);
      finish.open();
      await until(() => events.length === 4);
      expect(events).toEqual(['start newer', 'end newer', 'start older', 'end older']);
    });
  },
);
