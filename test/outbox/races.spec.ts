import { boot, job, logs, Ping } from '../support/app';
import { failureOf, gate, until } from '../support/async';
import { sqlite } from './sqlite';

describe('a lease that runs out after its job has ended', () => {
  const LOST = /has lost its outbox lease, so it may run again, though it has ended/;

  it('is warned of while the outcome cannot be saved', async () => {
    const db = sqlite();
    const answered = gate();
    let runs = 0;
    const query = async (sql, params) => {
      if (runs > 0) await answered;
      return db.query(sql, params);
    };
    const mail = job('mail', {}, () => void runs++);
    const { hooks } = await boot([mail], {}, [db.outbox({ query, lease: 1000 })]);
    await hooks.runHook(new Ping());
    await until(() => logs.warn.length > 0);
    answered.open();
    await hooks.drain();

    expect(logs.warn).toEqual([expect.stringMatching(LOST)]);
    expect([runs, db.rows()]).toEqual([1, []]);
  });

  it('is warned of if the job itself has kept the process busy', async () => {
    const db = sqlite();
    const query = (sql, params) => db.all(sql, params);
    const block = () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
    const { hooks } = await boot([job('mail', {}, block)], {}, [db.outbox({ query, lease: 1000 })]);
    await hooks.runHook(new Ping());
    await hooks.drain();

    expect(logs.warn).toEqual([expect.stringMatching(LOST)]);
  });
});

describe('on one connection', () => {
  it('runs no stale job when a rollback undoes the deletion of a replaced row', async () => {
    const db = sqlite();
    const ran: unknown[] = [];
    let step: 'before' | 'in a transaction' | 'after' = 'before';
    const query = async (sql, params) => {
      if (step === 'before' && sql.startsWith('DELETE') && params.length > 0) {
        db.all('BEGIN');
        step = 'in a transaction';
      } else if (step === 'in a transaction') {
        // The transaction outlasts one more statement.
        step = 'after';
        try {
          return db.all(sql, params);
        } finally {
          db.all('ROLLBACK');
        }
      }
      return db.query(sql, params);
    };
    const reindex = job('reindex', { debounce: { key: () => 'post' } }, ({ log }) => {
      ran.push(...log);
    });
    const { hooks } = await boot([reindex], {}, [db.outbox({ query })]);
    await db.transaction(async () => {
      for (const version of [1, 2])
        await hooks.runHook(Object.assign(new Ping(), { log: [version] }));
    });
    await hooks.drain();

    expect([step, ran]).toEqual(['after', [2]]);
  });

  it.each([
    ['BEGIN', 'SELECT'],
    ['BEGIN IMMEDIATE', 'SELECT'],
    ['BEGIN IMMEDIATE', 'SELECT|PRAGMA'],
  ])('takes no committed row back in a later %s, with the rows of %s', async (begin, givesRows) => {
    const db = sqlite();
    const query = async (sql, params) => {
      const rows = await db.query(sql, params);
      return new RegExp(`^(${givesRows})`).test(sql) ? rows : [];
    };
    const { hooks } = await boot([job('mail')], {}, [db.outbox({ query, relay: false })]);
    const [committed, failure] = [gate(), gate()];
    const first = hooks.unitOfWork(async () => {
      await db.transaction(() => hooks.runHook(new Ping()), begin);
      committed.open();
      await failure;
    });
    await committed;
    await db.transaction(async () => {
      const second = hooks.unitOfWork(async () => {
        await hooks.runHook(new Ping());
        failure.fail(new Error('after the commit'));
        await failureOf(first);
        expect(db.rows()).toHaveLength(2);
        throw new Error('before the commit');
      });
      await expect(second).rejects.toThrow('before the commit');
    }, begin);

    expect(db.rows()).toHaveLength(1);
  });

  it('takes no committed row back after a later transaction has rolled back to a savepoint', async () => {
    const db = sqlite();
    const { hooks } = await boot([job('mail')], {}, [db.outbox({ relay: false })]);
    const runInUnit = () =>
      hooks.unitOfWork(() => hooks.runHook(new Ping()), { independent: true });
    await failureOf(
      hooks.unitOfWork(async () => {
        await db.transaction(() => hooks.runHook(new Ping()));
        db.all('BEGIN');
        db.all('SAVEPOINT inner_work');
        await runInUnit();
        db.all('ROLLBACK TO inner_work');
        throw new Error('after the commit');
      }),
    );
    db.all('COMMIT');
    expect(db.rows()).toHaveLength(1);
  });
});
