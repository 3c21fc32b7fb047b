import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { HookHandOffError, HookInterceptor } from 'nest-hooks';
import { HooksOutboxModule, outboxSchema } from 'nest-hooks/outbox';
import { action, boot, compile, job, logOf, logs, Ping } from '../support/app';
import { failureOf, gate, never, raise, until } from '../support/async';
import { sqlite } from './sqlite';

let db: ReturnType<typeof sqlite>;
beforeEach(() => void (db = sqlite()));

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const ping = (...log) => Object.assign(new Ping(), { log });

async function start({ mail = {}, outbox = {}, root = {}, providers = [] as any[] } = {}, work?) {
  const sent: unknown[] = [];
  const handle = work ?? (({ log }) => void sent.push(...log));
  const module = db.outbox({ pollInterval: 20, ...outbox });
  return { ...(await boot([job('mail', mail, handle), ...providers], root, [module])), sent };
}

/** Rows as an app that has died would have left them. */
function leaveRows(ids, change = {}) {
  db.all(outboxSchema('sqlite'));
  for (const id of ids) {
    const data = { version: 1, action: 'mail', hook: 'Ping', payload: { json: { log: [id] } } };
    const row = {
      id: `${id}`,
      version: 1,
      action: 'mail',
      queue: 'default',
      schedule: '{"queue":"default"}',
      job: JSON.stringify(data),
      owner: 'dead',
      available_at: 0,
      ...change,
    };
    const [columns, values] = [Object.keys(row), Object.values(row)];
    const marks = values.map(() => '?').join();
    db.all(`INSERT INTO nest_hooks_outbox (${columns.join()}) VALUES (${marks})`, values as any);
  }
}

describe('a job in the outbox', () => {
  it('follows a transaction that nobody announced, although the relay shares its connection', async () => {
    const { hooks, sent } = await start();
    const save = (id, end) =>
      db.transaction(async () => (await hooks.runHook(ping(id)), await pause(80), end([...sent])));
    expect(await failureOf(save(1, raise))).toEqual([]);
    expect(await save(2, (early) => early)).toEqual([]);
    await hooks.drain();
    expect([sent, db.rows()]).toEqual([[2], []]);
  });

  it('is not written before its unit has succeeded, if that has no transaction', async () => {
    const outbox = { lease: 200 };
    const [{ hooks, sent }, other] = [await start({ outbox }), await start({ outbox })];
    const work = async () => (
      await hooks.runHook(ping(1)),
      await pause(100),
      raise(db.rows().length)
    );
    expect(await failureOf(hooks.unitOfWork(work))).toBe(0);
    await hooks.drain();
    expect([sent, other.sent, db.rows()]).toEqual([[], [], []]);
  });

  it('is taken back inside a transaction that goes on without its run', async () => {
    const { hooks, sent } = await start();
    await db.transaction(async () => {
      await failureOf(hooks.unitOfWork(() => hooks.runHook(ping(1)).then(raise)));
      expect(db.rows()).toEqual([]);
      await hooks.runHook(ping(2));
    });
    await hooks.drain();
    expect(sent).toEqual([2]);
  });

  it("is written inside the run's interceptors, with its transaction option", async () => {
    @HookInterceptor()
    class Counter {
      interceptRun = (_, next) => next().then(() => db.rows().length);
    }
    const query = jest.fn(db.query);
    const { hooks } = await start({ providers: [Counter], outbox: { query } });
    const transaction = {};
    expect(await db.transaction(() => hooks.runHook(ping("'); --"), { transaction }))).toBe(1);
    const inserts: any[] = query.mock.calls.filter(([sql]) => sql.includes('INSERT'));
    expect(inserts.map(([sql, , given]) => [sql.includes('--'), given === transaction])).toEqual([
      [false, true],
    ]);
  });

  it('that cannot be stored rolls its run back in a transaction, and not outside one', async () => {
    const query = (sql, params) => (sql.includes('INSERT') ? raise('full') : db.query(sql, params));
    const undo = jest.fn();
    const providers = [action('a', {}, (_, { onRollback }) => onRollback(undo))];
    const { hooks } = await start({ providers, outbox: { query } });
    expect(await failureOf(logOf(hooks))).toBeInstanceOf(HookHandOffError);
    expect(await failureOf(hooks.unitOfWork(() => logOf(hooks)))).toBeInstanceOf(HookHandOffError);
    expect(undo).not.toHaveBeenCalled();
    expect(await failureOf(db.transaction(() => logOf(hooks)))).toMatchObject({
      code: 'HOOKS_QUEUE_UNAVAILABLE',
      cause: 'full',
    });
    expect(undo).toHaveBeenCalledTimes(1);
  });

  it('that fails for good stays with its reason, and runs when it is retried', async () => {
    const handle = jest.fn().mockImplementationOnce(() => raise(new Error('no route')));
    const { hooks } = await start({}, handle);
    await logOf(hooks);
    await hooks.drain();
    expect(db.rows()).toMatchObject([{ action: 'mail', failure: 'no route' }]);
    const page = readFileSync(join(__dirname, '../../docs/outbox.md'), 'utf8');
    db.all(/UPDATE nest_hooks_outbox[^;]*/.exec(page)![0]);
    await until(() => db.rows().length === 0);
    expect(handle.mock.calls[1][1].jobId).toBe(handle.mock.calls[0][1].jobId);
  });

  it('that is unfinished or not due at the shutdown is left to the next app', async () => {
    const stuck = jest.fn(never);
    const mail = { delay: ({ log }) => log[0] };
    const first = await start({ mail, root: { defer: { drainTimeout: 0 } } }, stuck);
    await first.hooks.runHook(ping(0));
    await until(() => stuck.mock.calls.length);
    await first.hooks.runHook(ping(1500));
    await first.app.close();
    expect(db.rows()).toMatchObject([{ owner: null }, { owner: null }]);

    const { sent } = await start({ mail });
    await until(() => sent.length === 2);
    expect(sent).toEqual([0, 1500]);
  });

  it.each(['drain', 'close'])(
    'replaces a debounced job whose wait %s() is about to cut short',
    async (end) => {
      const { app, hooks, sent } = await start({
        mail: { debounce: { key: () => '', wait: 60_000 } },
      });
      for (const version of [1, 2, 3]) await pause(30).then(() => hooks.runHook(ping(version)));
      await (end === 'drain' ? hooks.drain() : app.close());
      expect(sent).toEqual([3]);
    },
  );

  it('runs in an app that is only compiled', async () => {
    const handle = jest.fn();
    const { hooks } = await compile({
      imports: [db.outbox()],
      providers: [job('mail', {}, handle)],
    });
    await hooks.unitOfWork(() => db.transaction(() => logOf(hooks)));
    await hooks.drain();
    expect(handle).toHaveBeenCalledTimes(1);
  });
});

describe('the relay', () => {
  it('opens a row of version 1 whole, in the table that is created today', async () => {
    const fixture = readFileSync(join(__dirname, '../fixtures/outbox-v1.sql'), 'utf8');
    const [schema, insert] = fixture.split(';\n');
    expect(outboxSchema('sqlite')).toBe(schema);
    for (const statement of [schema, insert]) db.all(statement);
    const handle = jest.fn();
    await start({ outbox: { createTable: false } }, handle);
    await until(() => db.rows().length === 0);
    const [[hook, { attempt, jobId }]] = handle.mock.calls;
    expect([hook, attempt, jobId]).toEqual([
      ping('Zoë 😀'),
      2,
      '5b0e6f0a-7c1d-4e0b-9d57-0c2f6a1f3e11',
    ]);
  });

  it("takes a dead app's backlog in order and in batches, once among several apps", async () => {
    const ids = Array.from({ length: 2000 }, (_, id) => id);
    leaveRows(ids);
    leaveRows(['leased'], { available_at: Date.now() + 600_000 });
    const release = gate();
    const seen: number[][] = [[], []];
    for (const own of seen) await start({}, ({ log }) => (own.push(log[0]), release));
    await until(() => seen.every((own) => own.length > 0));
    expect(db.rows().filter(({ owner }) => owner === 'dead').length).toBeGreaterThan(1000);
    release.open();
    await until(() => db.rows().length === 1);
    const sorted = (list) => list.toSorted((a, b) => a - b);
    expect([sorted(seen.flat()), seen]).toEqual([ids, seen.map(sorted)]);
  });

  it.each([
    [{ job: '{' }, 'its `job` is not JSON'],
    [{ job: '7' }, 'not in the job format'],
    [{ schedule: '{"queue":"default","dueAt":"x"}' }, 'its `schedule` is damaged'],
    [{ version: 2 }, 'version 2. Upgrade nest-hooks'],
    [{ crashes: 4 }, 'The process has died 5 times'],
  ])('keeps a row with %p as failed, and goes on', async (change, reason) => {
    leaveRows([1], change);
    leaveRows([2, 3], { crashes: 2 });
    const { sent, reported } = await start();
    await until(() => db.rows().length === 1 && db.rows()[0].failure);
    expect([sent, db.rows()[0].failure]).toEqual([[2, 3], expect.stringContaining(reason)]);
    expect(reported).toMatchObject([{ jobId: '1' }]);
  });

  it('leaves a job whose hook it lacks to a later release, at the cost of one attempt', async () => {
    const data = { version: 1, action: 'mail', hook: 'Newer', payload: { json: {} } };
    const schedule = '{"queue":"default","attempts":5}';
    leaveRows([1], { owner: null, schedule, job: JSON.stringify(data) });
    await start();
    await until(() => db.rows()[0].attempts_made);
    expect(db.rows()).toMatchObject([{ owner: null, attempts_made: 1, failure: null }]);
    expect(db.rows()[0].available_at).toBeGreaterThan(Date.now() + 1000);
  });

  it("ends a debounce on the latest, although an older job is a dead app's", async () => {
    const mail = { debounce: { key: () => 'same' } };
    const { hooks, sent } = await start({ mail });
    await db.transaction(async () => {
      await hooks.runHook(ping('newer'));
      const [{ debounce_key }] = db.rows();
      leaveRows(['older'], { seq: 0, debounce_key, available_at: Date.now() + 200 });
    });
    await until(() => db.rows().length === 0);
    expect(sent.at(-1)).toBe('newer');
  });

  it('works off a backlog of one debounce key, with no search of all rows for each', async () => {
    const plans: string[] = [];
    const query = (sql, params) => {
      if (sql.includes('WHERE debounce_key IN'))
        plans.push(...db.all(`EXPLAIN QUERY PLAN ${sql}`, params).map(({ detail }) => detail));
      return db.query(sql, params);
    };
    const ids = Array.from({ length: 4200 }, (_, id) => id);
    leaveRows(ids, { owner: null, debounce_key: 'same' });
    const { hooks, sent } = await start({ outbox: { query } });
    await hooks.drain();
    expect([sent.at(-1), db.rows()]).toEqual([4199, []]);
    expect(new Set(plans)).toEqual(new Set([expect.stringContaining('(debounce_key=?)')]));
  });

  it('leaves debounced jobs that are not due in the table, where a newer one replaces them', async () => {
    const mail = { delay: ({ log }) => log[1], debounce: { key: ({ log }) => log[0] } };
    const { hooks, sent } = await start({ mail, root: { defer: { maxPending: 2 } } });
    for (const key of 'abcc') await hooks.runHook(ping(key, 86_400_000)).then(() => hooks.drain());
    await hooks.unitOfWork(async () => {
      for (const delay of [86_400_000, 0]) await hooks.runHook(ping('a', delay));
    });
    await hooks.drain();
    expect(sent).toEqual(['a', 0]);
    expect(db.rows()).toMatchObject([{ owner: null }, { owner: null }]);
  });

  it('polls and claims on the index, with no scan of the table', async () => {
    const plans: string[] = [];
    const query = (sql, params) => {
      if (/available_at [<>]/.test(sql) && !sql.includes('LIKE'))
        plans.push(...db.all(`EXPLAIN QUERY PLAN ${sql}`, params).map(({ detail }) => detail));
      return db.query(sql, params);
    };
    leaveRows([1], { owner: null });
    await start({ outbox: { query } });
    await until(() => db.rows().length === 0);
    expect(plans).toContainEqual(expect.stringContaining('(available_at<?)'));
    expect(plans.filter((step) => /^SCAN nest_hooks_outbox|ORDER BY/.test(step))).toEqual([]);
  });

  it('finishes the pass that a shutdown finds under way, and its jobs', async () => {
    const [reached, release] = [gate(), gate()];
    const query = async (sql, params) => {
      if (sql.startsWith('UPDATE')) await (reached.open(), release);
      return db.query(sql, params);
    };
    leaveRows([1], { owner: null });
    const { app, sent } = await start({ outbox: { query } });
    await reached;
    void pause(50).then(release.open);
    await app.close();
    expect([sent, db.rows()]).toEqual([[1], []]);
  });

  it('runs a job once although a transaction has taken its claim back', async () => {
    let isFirst = true;
    const query = (sql, params) => {
      if (!isFirst || !sql.startsWith('UPDATE')) return db.query(sql, params);
      isFirst = false;
      db.transaction(() => pause(50).then(raise)).catch(() => {});
      return db.query(sql, params);
    };
    leaveRows([1], { owner: null });
    const handle = jest.fn(() => raise('no'));
    await start({ outbox: { query } }, handle);
    await until(() => db.rows()[0].failure);
    await pause(150);
    expect(handle).toHaveBeenCalledTimes(1);
  });

  it('logs an outage once, and recovers', async () => {
    let faults = -1;
    const query = (sql, params) =>
      faults >= 0 ? raise(new Error(`down ${faults++}`)) : db.query(sql, params);
    const { sent } = await start({ outbox: { query } });
    faults = 0;
    leaveRows([1]);
    await until(() => faults > 10);
    faults = -1;
    await until(() => sent.length);
    expect([logs.error.length, logs.log]).toEqual([1, ['The outbox relay works again.']]);
  });
});

describe('HooksOutboxModule', () => {
  it.each([
    [{ dialect: 'mariadb' }, "`dialect` must be 'postgres', 'mysql' (also for MariaDB)"],
    [{ table: 'a"; DROP' }, '`table` must be `name` or `schema.name`'],
    [{ query: undefined }, '`query` must be a function'],
    [{ lease: 0 }, '`lease` must be'],
    [{ dialect: 'postgres' }, 'Check that the database is up and is `postgres`'],
    [{ query: () => {} }, '`query` gave undefined for a SELECT'],
    [{ query: (sql) => db.query(sql) }, 'passes `params` on'],
    [{ query: () => raise('syntax error') }, 'Its placeholders look like `?`'],
    [
      { query: (sql, params) => (/^SELECT/i.test(sql) ? db.query(sql, params) : raise('no data')) },
      'With better-sqlite3, call `statement.reader',
    ],
    [{ query: () => raise(new Error('Failed query', { cause: new Error('why') })) }, '(why)'],
    [{ createTable: false }, 'Create it from `outboxSchema()`'],
    [{ table: 'posts' }, 'the table `posts` is missing or is not an outbox'],
  ])('fails the boot for %p', async (outbox, cure) => {
    db.all('CREATE TABLE posts (id)');
    await expect(start({ outbox })).rejects.toThrow(cure);
  });

  it('sets up at the start, and not in the first save, if the client connects late', async () => {
    const query = jest.fn(db.query).mockRejectedValueOnce(new Error('not connected'));
    const { hooks } = await start({ outbox: { query } });
    query.mockClear();
    await logOf(hooks);
    expect(query.mock.calls.filter(([sql]) => sql.includes('CREATE'))).toEqual([]);
  });

  it('must be imported once, with a database', async () => {
    await expect(boot([], {}, [HooksOutboxModule])).rejects.toThrow('it has no database');
    await expect(boot([], {}, [db.outbox(), db.outbox()])).rejects.toThrow('more than once');
  });
});
