import { outboxSchema } from 'nest-hooks/outbox';
import { logs } from '../support/app';
import { failureOf, gate, raise, until } from '../support/async';
import { openClient } from './support/client';
import { createDatabase, type Database } from './support/database';
import { openApp, rowsOf, untilEmpty } from './support/outbox-app';

const AN_HOUR = 3_600_000;
const isClaim = (sql) => sql.includes('AS crash_count');
const isReadOfReserved = (sql) => /AS due_at\s+FROM \S+ WHERE owner =/.test(sql);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

describe.each(['postgres', 'mysql'] as const)('a lone job of a transaction, on %s', (dialect) => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase(dialect)));

  /** An app that never polls again, and that has run a job. */
  async function open({ around, intercept, outbox, reserves = true, ...options }: any = {}) {
    const client = await openClient(database);
    const statements: string[] = [];
    let isWarm = false;
    const transaction = (work) =>
      isWarm && around ? around(work, client.transaction) : client.transaction(work);
    const app = await openApp(database, {
      ...options,
      client,
      intercept(sql, send, handle) {
        statements.push(sql);
        return isWarm && intercept ? intercept(sql, send, handle) : send();
      },
      outbox: { transaction, pollInterval: AN_HOUR, ...outbox },
    });

    /** Gives the owner that the row has inside its transaction. */
    const place = (id, rest: (handle) => unknown = () => {}) =>
      app.hooks.transaction(async (handle) => {
        await app.run(id);
        const [row] = await handle.run(
          `SELECT owner FROM nest_hooks_outbox WHERE job LIKE '%"${id}"%'`,
        );
        await rest(handle);
        return row.owner;
      });
    // On a busy machine, a job may not be quick, or the pool not yet proved.
    let count = 0;
    await until(async () => {
      const owner = await place(`first-${count++}`);
      await app.hooks.drain();
      return owner || !reserves;
    });
    app.mailed.length = statements.length = 0;
    isWarm = true;
    return { ...app, statements, place };
  }

  /** Writes the job, and commits when the returned function is called. */
  async function holdOpen({ place }, id) {
    const [written, commit] = [gate(), gate()];
    const placed = place(id, () => (written.open(), commit));
    await written;
    return async () => {
      commit.open();
      expect(await placed).toEqual(expect.any(String));
    };
  }

  it.each([1, 2])('starts after its commit with no claim, in a table of version %i', async (at) => {
    if (at === 1) await database.query(outboxSchema(dialect));
    const { place, mailed, statements } = await open();
    for (const id of ['a', 'b']) {
      await place(id, () => expect(mailed).not.toContain(id));
      await untilEmpty(database);
    }
    expect(mailed).toEqual(['a', 'b']);
    expect(statements.filter(isClaim)).toEqual([]);
    expect(statements.filter(isReadOfReserved)).toHaveLength(2);
  });

  it('does not run if its transaction, or a savepoint in raw SQL, is rolled back', async () => {
    const { hooks, run, place, mailed, statements } = await open();
    expect(await failureOf(place('a', () => raise('no')))).toBe('no');
    await hooks.drain();
    await hooks.transaction(async (handle) => {
      await handle.run('SAVEPOINT by_hand');
      await run('b');
      await handle.run('ROLLBACK TO SAVEPOINT by_hand');
    });
    await hooks.drain();

    expect(statements.filter(isReadOfReserved)).toHaveLength(2);
    expect([mailed, await database.rows()]).toEqual([[], 0]);
  });

  it('runs if only the answer to COMMIT is lost', async () => {
    const around = (work, transact) => transact(work).then(() => raise('lost'));
    const { place, mailed } = await open({ around, outbox: { lease: AN_HOUR } });
    expect(await failureOf(place('a'))).toBe('lost');
    await untilEmpty(database);
    expect(mailed).toEqual(['a']);
  });

  it('need not wait for its lease if the read fails', async () => {
    const intercept = (sql, send) => (isReadOfReserved(sql) ? raise(new Error('down')) : send());
    const { place, mailed } = await open({ intercept, outbox: { lease: AN_HOUR } });
    await place('a');
    await untilEmpty(database);
    expect(mailed).toEqual(['a']);
  });

  it('need not wait for its lease if it is committed after its client has given up', async () => {
    const commit = gate();
    const around = (work, transact) =>
      new Promise((_, reject) => {
        void transact((handle) => work(handle).then(() => (reject('timeout'), commit)));
      });
    const { place, mailed, statements } = await open({ around, outbox: { lease: AN_HOUR } });
    expect(await failureOf(place('a'))).toBe('timeout');
    await until(() => statements.filter(isReadOfReserved).length >= 2).finally(commit.open);
    await until(() => mailed.length > 0);
    expect(mailed).toEqual(['a']);
  });

  it('is committed as waiting if its transaction has used up much of the lease', async () => {
    let atCommit;
    const around = (work, transact) =>
      transact(async (handle) => {
        await work(handle);
        atCommit = await handle.run('SELECT owner, crashes FROM nest_hooks_outbox');
      });
    const { place, mailed } = await open({ around, outbox: { lease: 2000 } });
    expect(await place('a', () => sleep(600))).toEqual(expect.any(String));
    await untilEmpty(database);
    expect([atCommit, mailed]).toEqual([[{ owner: null, crashes: 0 }], ['a']]);
  });

  it('is committed as waiting if its app has closed, and its pool takes no more statements', async () => {
    let hasEnded = false;
    const intercept = (_, send, handle) => (hasEnded && !handle ? raise(new Error('end')) : send());
    const app = await open({ intercept });
    const commit = await holdOpen(app, 'a');
    await app.app.close();
    hasEnded = true;
    await commit();

    const rows = await rowsOf(database);
    expect([app.mailed, rows, logs.error]).toMatchObject([[], [{ owner: null, crashes: 0 }], []]);
    expect(rows[0].available_at).toBeLessThanOrEqual(Date.now() + 1);
  });

  it('is waited for by a shutdown that begins during its COMMIT', async () => {
    const [sent, answered] = [gate(), gate()];
    const around = (work, transact) =>
      transact((handle) => work(handle).then(() => (sent.open(), answered)));
    const { app, place, mailed, statements } = await open({ around });
    const placed = place('a');
    await sent;
    const closed = app.close();
    await until(() => statements.filter(isClaim).length >= 2).finally(answered.open);
    await Promise.all([placed, closed]);
    expect([mailed, await database.rows()]).toEqual([['a'], 0]);
  });

  it('holds up neither other jobs nor `drain()` while its transaction is open', async () => {
    const app = await open({ root: { defer: { concurrency: 1 } } });
    const commit = await holdOpen(app, 'a');
    expect(await app.place('b')).toBeNull();
    await app.hooks.drain();
    expect(app.mailed).toEqual(['b']);

    await commit();
    await app.hooks.drain();
    expect(app.mailed).toEqual(['b', 'a']);
  });

  it('goes to other apps if a slow job has taken the slot meanwhile', async () => {
    const release = gate();
    const handle = (id) => (id === 'slow' ? release : undefined);
    const app = await open({ handle, root: { defer: { concurrency: 1 } } });
    const commit = await holdOpen(app, 'a');
    await app.run('slow');
    await until(() => app.mailed.length === 1);
    await commit();

    const other = await openApp(database);
    await until(() => other.mailed.length === 1);
    release.open();
    expect([app.mailed, other.mailed]).toEqual([['slow'], ['a']]);
  });

  it('starts ahead of the later jobs of its transaction', async () => {
    const { hooks, run, place, mailed } = await open({ root: { defer: { concurrency: 1 } } });
    expect(await place('a', () => run('b').then(() => run('c')))).toEqual(expect.any(String));
    await hooks.drain();
    expect(mailed).toEqual(['a', 'b', 'c']);
  });

  it.each([
    ['after a slow job', { handle: () => sleep(150) }],
    ['with a delay', { mail: { delay: ({ id }) => (id === 'a' ? 1 : 0) } }],
    ['with a debounce', { mail: { debounce: { key: ({ id }) => id } } }],
    ['in order', { mail: { ordered: { key: ({ id }) => id } } }],
    ['in a transaction of its own', { mail: { transactional: true } }],
  ])('is claimed as any other %s', async (_, options) => {
    const { place, mailed } = await open({ ...options, reserves: false });
    expect(await place('a')).toBeNull();
    await untilEmpty(database);
    expect(mailed).toEqual(['a']);
  });
});
