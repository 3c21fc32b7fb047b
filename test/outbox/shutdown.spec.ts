import { Snooze } from 'nest-hooks';
import { boot, job, logOf, logs, moduleOf } from '../support/app';
import { never, raise, until } from '../support/async';
import { outboxSchema } from 'nest-hooks/outbox';
import { sqlite } from './sqlite';

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

describe('a shutdown with the outbox', () => {
  /** An app with `count` rows of its own that wait for their debounce, so only the shutdown starts them. */
  async function startWithRows(count, handle, { statementTime = 0, defer = {} } = {}) {
    const db = sqlite();
    const state = { ran: 0, ranAtDestroy: 0, isClosing: false };
    const query = async (sql, params) => {
      if (state.isClosing && statementTime) await pause(statementTime);
      return db.all(sql, params);
    };
    let keys = 0;
    const debounce = { key: () => String(keys++), wait: 600_000 };
    const onModuleDestroy = () => (state.ranAtDestroy = state.ran);
    const { app, hooks, reported } = await boot(
      [job('mail', { debounce }, () => (state.ran++, handle()))],
      { defer: { concurrency: 2, drainTimeout: 600_000, ...defer } },
      [
        db.outbox({ query }),
        moduleOf('Mailer', { providers: [{ provide: 'mailer', useValue: { onModuleDestroy } }] }),
      ],
    );
    for (let made = 0; made < count; made++) await logOf(hooks);
    state.isClosing = true;
    return { app, db, state, reported };
  }

  it.each([0, 1, 2, 3, 4, 8])(
    'runs all its rows before other modules are destroyed, if a job takes %i microtasks',
    async (microtasks) => {
      const { app, db, state } = await startWithRows(40, async () => {
        for (let count = 0; count < microtasks; count++) await Promise.resolve();
      });
      await app.close();
      expect([state.ranAtDestroy, db.rows()]).toEqual([40, []]);
    },
  );

  it('goes on for as long as a slow database answers', async () => {
    const { app, db, state } = await startWithRows(40, () => {}, { statementTime: 15 });
    await app.close();
    expect([state.ranAtDestroy, db.rows(), logs.warn]).toEqual([40, [], []]);
  });

  it('starts no more rows once drainTimeout is over, and leaves them unclaimed', async () => {
    const { app, db, state } = await startWithRows(40, () => {}, { defer: { drainTimeout: 0 } });
    await app.close();
    expect(state.ran).toBeLessThan(40);
    expect(db.rows().map(({ owner }) => owner)).toEqual(Array(40 - state.ran).fill(null));
  });

  it('stops starting jobs in time for those that it has started to end', async () => {
    let ended = 0;
    const handle = () => pause(150).then(() => void ended++);
    const { app, db, state, reported } = await startWithRows(300, handle, {
      defer: { drainTimeout: 2000 },
    });
    await app.close();
    expect(state.ran).toBeGreaterThan(2);
    expect([ended, reported]).toEqual([state.ran, []]);
    expect(db.rows().map(({ owner }) => owner)).toEqual(Array(300 - ended).fill(null));
  });

  it.each([1, 2])(
    'waits for no snoozed job, nor does drain(), on a table of version %i',
    async (version) => {
      const db = sqlite();
      if (version === 1) db.all(outboxSchema('sqlite'));
      const attempts: number[] = [];
      const handle = (_, { attempt }) => {
        attempts.push(attempt);
        raise(attempt === 1 ? new Error('again') : new Snooze(600_000));
      };
      const { app, hooks } = await boot(
        [
          job('mail', { retry: { attempts: 2, delay: 20 } }, handle),
          job('index', { debounce: { key: () => 'key', wait: 600_000 } }, () =>
            raise(new Snooze(600_000)),
          ),
        ],
        { defer: { drainTimeout: 600_000 } },
        [db.outbox()],
      );
      await logOf(hooks);
      await hooks.drain();
      await app.close();
      expect(attempts).toEqual([1, 2]);
      expect(db.rows().map((row) => [row.attempts_made, row.available_at > Date.now()])).toEqual([
        [1, true],
        [0, true],
      ]);
    },
  );

  it("pauses between its looks at a row that gives way to another app's job", async () => {
    const db = sqlite();
    const query = jest.fn(db.query);
    const debounce = { key: () => 'key', wait: 600_000 };
    const { app, hooks } = await boot(
      [job('mail', { debounce })],
      { defer: { drainTimeout: 500 } },
      [db.outbox({ query })],
    );
    await logOf(hooks);
    db.all("UPDATE nest_hooks_outbox SET owner = 'another app'");
    await logOf(hooks);
    query.mockClear();

    await app.close();

    const claims = query.mock.calls.filter(([sql]) => sql.includes('SET crashes'));
    expect(claims.length).toBeGreaterThan(0);
    expect(claims.length).toBeLessThan(15);
    expect(db.rows().map(({ owner }) => owner)).toEqual(['another app', null]);
  });

  it('says so, once, if it gives up on a database that does not answer', async () => {
    const db = sqlite();
    const query = jest.fn(db.query);
    const { app, hooks } = await boot([job('mail')], {}, [db.outbox({ query })]);
    await logOf(hooks);
    query.mockClear().mockImplementation(never);
    await until(() => query.mock.calls.length > 0);
    await app.close();
    expect(logs.warn).toEqual([expect.stringContaining('stopped waiting for the outbox')]);
  });
});
