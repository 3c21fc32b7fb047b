import { HookInterceptor, HooksModule, HooksService } from 'nest-hooks';
import { TestHookContext } from 'nest-hooks/testing';
import { of } from 'rxjs';
import { sqlite } from '../outbox/sqlite';
import { action, boot, compile, job, logs, Ping } from '../support/app';
import { failureOf, gate, raise, turn } from '../support/async';
import { handWritten, openShop, outcome, Placed, WITH_AND_WITHOUT, type Shop } from './shop';

const DECLINED = new Error('declined');
const decline = () => raise(DECLINED);
const conflict = () => Object.assign(new Error('deadlock detected'), { code: '40P01' });

describe.each(WITH_AND_WITHOUT)('hooks.transaction, %s the outbox', (_, hasOutbox) => {
  let shop: Shop;
  let hooks: HooksService;

  beforeEach(async () => {
    shop = await openShop(hasOutbox);
    ({ hooks } = shop);
  });

  it('commits a save with its actions and its jobs, and gives the result', async () => {
    const result = await hooks.transaction(async (tx) => {
      await shop.place(tx, 'a');
      expect(shop.seen).toEqual({ mailed: [], told: [], undone: [] });
      return of(tx);
    });
    expect(await shop.outcome()).toEqual(outcome(['a']));
    expect(shop.handles).toStrictEqual({ inline: result, afterCommit: undefined, job: undefined });
    expect([logs.warn, logs.error, shop.reported]).toEqual([[], [], []]);
  });

  it("rolls an inline action's write back with the save", async () => {
    const saving = hooks.transaction((tx) => shop.place(tx, 'a').then(decline));
    expect(await failureOf(saving)).toBe(DECLINED);
    expect(await shop.outcome()).toEqual(outcome([], ['a']));
  });

  it('is joined by runs at any depth', async () => {
    const nested = (id) => (tx) =>
      shop.place(tx, id, (own) => shop.place(own.transaction, `${id}2`));
    await hooks.transaction(nested('a'));
    await failureOf(hooks.transaction((tx) => nested('b')(tx).then(decline)));
    expect(await shop.outcome()).toEqual(outcome(['a', 'a2'], ['b', 'b2']));
  });

  it('is joined by a run that is given its handle', async () => {
    await failureOf(
      hooks.transaction((transaction) =>
        hooks.runHook(new Placed('a'), { transaction }).then(decline),
      ),
    );
    expect(await shop.outcome()).toEqual(outcome([], ['a']));
    expect(logs.warn).toEqual([]);
  });

  it('commits at its end, whatever a plain unit around it comes to', async () => {
    await failureOf(
      hooks.unitOfWork(() => hooks.transaction((tx) => shop.place(tx, 'a')).then(decline)),
    );
    expect(await shop.outcome()).toEqual(outcome(['a']));
  });

  it('gives no handle to a run in an independent unit, or to one that starts after its end', async () => {
    const later = gate();
    const seen: unknown[] = [];
    hooks.on(Ping, (_ping, { transaction }) => void seen.push(transaction));
    let afterwards: any;
    await hooks.transaction(async () => {
      await hooks.unitOfWork(() => hooks.runHook(new Ping()), { independent: true });
      afterwards = later.then(() => hooks.runHook(new Ping()));
    });
    later.open();
    await afterwards;
    expect(seen).toEqual([undefined, undefined]);
  });

  it('drops the jobs of an inner unit that has failed', async () => {
    await hooks.transaction(async (tx) => {
      await failureOf(hooks.unitOfWork(() => hooks.runHook(new Placed('a')).then(decline)));
      await shop.place(tx, 'b');
    });
    expect(await shop.outcome()).toEqual({ ...outcome(['b'], ['a']), stock: ['a', 'b'] });
  });

  describe('attempts', () => {
    it('run the work again after a conflict, each as a unit of its own', async () => {
      let attempt = 0;
      const work = async (tx) => {
        await shop.place(tx, `try-${++attempt}`);
        if (attempt < 3) throw conflict();
      };
      await hooks.transaction(work, { attempts: 3 });
      expect(await shop.outcome()).toEqual(outcome(['try-3'], ['try-1', 'try-2']));
    });

    it.each([
      ['by default', conflict, undefined, 1],
      ['past the last', conflict, 2, 2],
      ['for another error', () => DECLINED, 3, 1],
    ])('are not made %s', async (_name, error, attempts, calls) => {
      const work = jest.fn(() => raise(error()));
      expect(await failureOf(hooks.transaction(work, { attempts }))).toEqual(error());
      expect(work).toHaveBeenCalledTimes(calls);
    });

    it('are not made by a savepoint', async () => {
      const work = jest.fn(() => raise(conflict()));
      await hooks.transaction(() => failureOf(hooks.transaction(work, { attempts: 3 })));
      expect(work).toHaveBeenCalledTimes(1);
    });
  });

  describe('work that is left running', () => {
    it('fails the transaction, with the name of the hook, and aborts the run', async () => {
      const slow = gate();
      let signal: any, run: any;
      const error = await failureOf(
        hooks.transaction(async (tx) => {
          await shop.place(tx, 'a');
          const reached = gate();
          const wait = (context) => (({ signal } = context), reached.open(), slow);
          run = failureOf(hooks.runHook(new Placed('b', wait)));
          await reached;
        }),
      );
      expect(error).toMatchObject({
        code: 'HOOKS_ABANDONED',
        message: expect.stringContaining('`Placed`'),
      });
      expect(signal.reason).toBe(error);
      slow.open();
      expect(await run).toBe(error);
      expect(await shop.outcome()).toEqual(outcome([], ['a', 'b']));
    });

    it('fails it if that is a savepoint, or one that waits for its turn', async () => {
      const [reached, slow] = [gate(), gate()];
      const second = jest.fn();
      let inner: any;
      const error = await failureOf(
        hooks.transaction(async () => {
          const first = (tx) => shop.place(tx, 'a').then(() => (reached.open(), slow));
          inner = Promise.all([first, second].map((work) => failureOf(hooks.transaction(work))));
          await reached;
        }),
      );
      const codes = [error, ...(await inner)].map(({ code }) => code);
      expect(codes).toEqual(Array(3).fill('HOOKS_ABANDONED'));
      expect(second).not.toHaveBeenCalled();
      slow.open();
      expect(await shop.outcome()).toEqual(outcome([], ['a']));
    });

    it('fails the whole transaction if a savepoint has left it', async () => {
      const slow = gate();
      const saving = hooks.transaction(async (tx) => {
        await shop.place(tx, 'a');
        let run: any;
        await failureOf(
          hooks.transaction(
            () => void (run = failureOf(hooks.runHook(new Placed('b', () => slow)))),
          ),
        );
        slow.open();
        await run;
      });
      expect(await failureOf(saving)).toMatchObject({ code: 'HOOKS_ABANDONED' });
      expect(await shop.outcome()).toEqual(outcome([], ['a', 'b']));
    });

    it('fails it if that is a unit of work whose runs have ended', async () => {
      const [ran, slow] = [gate(), gate()];
      let unit: any;
      const saving = hooks.transaction(async (tx) => {
        unit = failureOf(
          hooks.unitOfWork(() => shop.place(tx, 'a').then(() => (ran.open(), slow))),
        );
        await ran;
      });
      expect((await failureOf(saving)).message).toMatch(
        /^A unit of work, with a run of `Placed`, was still going/,
      );
      slow.open();
      expect((await unit).code).toBe('HOOKS_ABANDONED');
      expect(await shop.outcome()).toEqual(outcome([], ['a']));
    });

    it.each(['transaction', 'savepoint'])(
      'starts nothing after its %s was rolled back',
      async (kind) => {
        const later = gate();
        const run = (id) => () => hooks.runHook(new Placed(id));
        const starts = [
          run('run'),
          () => hooks.unitOfWork(run('unit')),
          () => hooks.transaction(run('transaction')),
          () => hooks.unitOfWork(run('independent'), { independent: true }),
        ];
        let late: any;
        const fail = async () => {
          const work = () => (
            (late = Promise.allSettled(starts.map((start) => later.then(start)))),
            decline()
          );
          await failureOf(hooks.transaction(work));
          later.open();
          await turn();
        };
        if (kind === 'savepoint') starts.pop();
        await (kind === 'savepoint' ? hooks.transaction(fail) : fail());

        const codes = (await late).slice(0, 3).map(({ reason }) => reason?.code);
        expect(codes).toEqual(Array(3).fill('HOOKS_ABANDONED'));
        const sent = kind === 'savepoint' ? [] : ['independent'];
        expect(await shop.outcome()).toEqual({ ...outcome([]), mailed: sent, told: sent });
      },
    );

    it('may still run a hook from a rollback', async () => {
      const [reached, slow] = [gate(), gate()];
      const undo = jest.fn();
      hooks.on(Ping, undo);
      const wait = ({ onRollback }) => (
        onRollback(() => hooks.runHook(new Ping())),
        reached.open(),
        slow
      );
      let run: any;
      await failureOf(
        hooks.transaction(() => ((run = failureOf(hooks.runHook(new Placed('a', wait)))), reached)),
      );
      slow.open();
      await run;
      expect([undo.mock.calls.length, shop.reported]).toEqual([1, []]);
    });

    it('refuses a run that starts while the transaction is being committed', async () => {
      let late: any;
      await hooks.transaction(() => {
        late = turn().then(() => failureOf(hooks.runHook(new Placed('late'))));
      });
      expect(await late).toMatchObject({ code: 'HOOKS_ABANDONED' });
      expect(await shop.outcome()).toEqual(outcome([]));
    });
  });
});

describe('an action that its timeout has given up on', () => {
  const stock = { timeout: 20, continueOnError: true };

  it('does not fail the transaction', async () => {
    const shop = await openShop(true, { stock });
    await shop.hooks.transaction((tx) => shop.place(tx, 'a', () => gate()));
    expect(await shop.outcome()).toMatchObject({ orders: ['a'], mailed: ['a'], told: ['a'] });
  });

  it('does if it has a savepoint open', async () => {
    const shop = await openShop(true, { stock });
    const { hooks } = shop;
    const saving = hooks.transaction((tx) =>
      shop.place(tx, 'a', () => hooks.transaction(() => gate())),
    );
    expect(await failureOf(saving)).toMatchObject({
      code: 'HOOKS_ABANDONED',
      message: expect.stringContaining('`Placed`'),
    });
    expect(await shop.outcome()).toEqual(outcome([], ['a']));
  });

  it('does if its savepoint rolls back what the run has written since', async () => {
    const shop = await openShop(true, { stock });
    const { hooks } = shop;
    const slow = gate();
    let savepoint: any;
    const saving = hooks.transaction(async (tx) => {
      await shop.place(tx, 'a', () => (savepoint = hooks.transaction(() => slow)));
      slow.fail(DECLINED);
      await failureOf(savepoint);
    });
    expect(await failureOf(saving)).toMatchObject({ code: 'HOOKS_ABANDONED', cause: DECLINED });
    expect(await shop.outcome()).toEqual(outcome([], ['a']));
  });
});

describe('with the outbox', () => {
  it('rejects if the work has hidden the end, writes no row after it, and makes no other attempt', async () => {
    const shop = await openShop(true);
    const work = jest.fn(async (tx) => {
      await shop.place(tx, 'a');
      await tx.query('ROLLBACK');
      const late = await failureOf(shop.hooks.runHook(new Placed('b')));
      expect(late.code).toBe('HOOKS_NOT_COMMITTED');
    });
    const error = await failureOf(shop.hooks.transaction(work, { attempts: 3 }));
    expect(error.code).toBe('HOOKS_NOT_COMMITTED');
    expect(work).toHaveBeenCalledTimes(1);
    expect(await shop.outcome()).toMatchObject({
      orders: [],
      mailed: [],
      told: [],
      undone: ['a', 'b'],
    });
  });

  it('lets a savepoint in raw SQL take the rows along', async () => {
    const shop = await openShop(true);
    await shop.hooks.transaction(async (tx) => {
      await tx.query('SAVEPOINT raw');
      await shop.place(tx, 'a');
      await tx.query('ROLLBACK TO raw');
      await shop.place(tx, 'b');
    });
    expect(await shop.outcome()).toMatchObject({ orders: ['b'], mailed: ['b'] });
  });

  it('serves overlapping requests on one connection', async () => {
    const shop = await openShop(true);
    const save = (id, rest?) => shop.hooks.transaction((tx) => shop.place(tx, id).then(rest));
    await Promise.all([save('a'), failureOf(save('b', decline)), save('c')]);
    expect(await shop.outcome()).toEqual(outcome(['a', 'c'], ['b']));
  });

  it('refuses a second transaction on one connection, which would wait for good', async () => {
    const { hooks } = await openShop(true);
    const work = jest.fn();
    const errors = await hooks.transaction(async () => [
      await failureOf(hooks.transaction(work, { independent: true })),
      await failureOf(hooks.unitOfWork(() => hooks.transaction(work), { independent: true })),
    ]);
    for (const { message } of errors) expect(message).toMatch(/one transaction at a time/);
    expect(work).not.toHaveBeenCalled();
  });

  it('lets an after-commit action open the next transaction on one connection', async () => {
    const shop = await openShop(true);
    const { hooks } = shop;
    hooks.on(Ping, () => hooks.transaction((tx) => shop.place(tx, 'a')), { afterCommit: true });
    await hooks.transaction(() => hooks.runHook(new Ping()));
    expect(await shop.outcome()).toEqual(outcome(['a']));
  });

  it("keeps the job of a run outside any transaction out of another request's", async () => {
    const shop = await openShop(true);
    const { hooks } = shop;
    const [opened, written] = [gate(), gate()];
    const failing = failureOf(hooks.transaction(() => (opened.open(), written.then(decline))));
    await opened;
    const outside = hooks.runHook(new Placed('a'));
    for (let turns = 0; turns < 20; turns++) await turn();
    written.open();
    await Promise.all([failing, outside]);
    expect(await shop.outcome()).toMatchObject({ mailed: ['a'] });
  });

  it('lets a transactional job that has timed out add nothing afterwards', async () => {
    const [slow, late] = [gate(), gate()];
    const credit = async (_ping, { attempt }) => {
      if (attempt === 1) await slow;
      const saving = shop.hooks.transaction((tx) => shop.place(tx, `try-${attempt}`));
      await (attempt === 1 ? failureOf(saving).then(late.open, late.fail) : saving);
    };
    const options = { transactional: true, timeout: 500, retry: { attempts: 2 } };
    const shop: Shop = await openShop(true, { providers: [job('credit', options, credit)] });
    await shop.hooks.runHook(new Ping());
    await shop.hooks.drain();
    slow.open();
    expect((await late).code).toBe('HOOKS_ABANDONED');
    expect(await shop.outcome()).toEqual(outcome(['try-2']));
  });

  it('deletes the rows of a run that an interceptor fails', async () => {
    @HookInterceptor()
    class Veto {
      async interceptRun({ hook }, next) {
        const result = await next();
        return hook.id === 'a' ? decline() : result;
      }
    }
    const shop = await openShop(true, { providers: [Veto] });
    await shop.hooks.transaction(async (tx) => {
      await failureOf(shop.place(tx, 'a'));
      await shop.place(tx, 'b');
    });
    expect(await shop.outcome()).toMatchObject({ mailed: ['b'], told: ['b'], undone: ['a'] });
  });

  it('can be opened by an interceptor', async () => {
    @HookInterceptor()
    class Atomic {
      interceptRun(_run, next) {
        return shop.hooks.transaction(() => next());
      }
    }
    const shop: Shop = await openShop(true, { providers: [Atomic] });
    await shop.hooks.runHook(new Placed('a'));
    await failureOf(shop.hooks.runHook(new Placed('b', decline)));
    expect(await shop.outcome()).toEqual({ ...outcome(['a'], ['b']), orders: [] });
  });

  it('follows the database if the answer to the commit is lost', async () => {
    const database = sqlite();
    const lost = new Error('connection reset');
    const transaction = (work, request) =>
      handWritten(database.query)(work, request).then(() => raise(lost));
    const mailed = gate();
    const mail = action('mail', { name: 'mail', defer: true }, () => mailed.open('mailed'));
    const { hooks } = await boot([mail], {}, [database.outbox({ transaction })]);
    expect(await failureOf(hooks.transaction(() => hooks.runHook(new Ping())))).toBe(lost);
    expect(await mailed).toBe('mailed');
  });
});

describe('a `transaction` of your own', () => {
  const bootWith = (transaction) => boot([], { database: { transaction } });

  it('gets the parent, the isolation and the options', async () => {
    const requests: unknown[] = [];
    const { hooks } = await bootWith((work, request) => work(requests.push(request)));
    const options = { timeout: 1 };
    const inner = () => hooks.transaction(() => {}, { isolation: 'serializable', options });
    await hooks.transaction(inner, { isolation: 'serializable', options });
    expect(requests).toEqual([{ isolation: 'serializable', options }, { parent: 1 }]);
  });

  it('may call the work again, and each call is a unit', async () => {
    const { hooks } = await bootWith((work) => work('first').then(() => work('second')));
    const log: unknown[] = [];
    hooks.on(Ping, (_, { transaction, onRollback }) =>
      onRollback(() => log.push(['undo', transaction])),
    );
    hooks.on(Ping, () => void log.push('told'), { afterCommit: true });
    expect(await hooks.transaction((tx) => hooks.runHook(new Ping()).then(() => tx))).toBe(
      'second',
    );
    expect(log).toEqual([['undo', 'first'], 'told']);
  });

  it("cannot swallow the work's error", async () => {
    const { hooks } = await bootWith((work) => work({}).catch(() => {}));
    expect(await failureOf(hooks.transaction(decline))).toBe(DECLINED);
  });

  it.each([
    ['call', async () => {}],
    ['await', async (work) => void work({})],
  ])('must %s the work', async (_, transaction) => {
    const { hooks } = await bootWith(transaction);
    expect((await failureOf(hooks.transaction(turn))).message).toMatch(/must call the work, await/);
  });

  it('opens an independent transaction whose effects do not wait for the one around it', async () => {
    const { hooks } = await bootWith((work, { parent }) => work({ parent }));
    const told = jest.fn();
    hooks.on(Ping, told, { afterCommit: true });
    const inner = async (tx) => {
      expect(tx.parent).toBeUndefined();
      await hooks.runHook(new Ping());
    };
    await failureOf(
      hooks.transaction(() => hooks.transaction(inner, { independent: true }).then(decline)),
    );
    expect(told).toHaveBeenCalledTimes(1);
  });

  it('has no say in a run that is given another transaction', async () => {
    const { hooks } = await bootWith((work) => work({}));
    const [other, seen, undo] = [{}, jest.fn(), jest.fn()];
    hooks.on(Ping, (_, context) => (seen(context.transaction), context.onRollback(undo)));
    await failureOf(
      hooks.transaction(() => hooks.runHook(new Ping(), { transaction: other }).then(decline)),
    );
    expect(seen.mock.calls[0][0]).toBe(other);
    expect(undo).not.toHaveBeenCalled();
    expect(logs.warn).toEqual([
      expect.stringMatching(/rollbacks are not called.*`hooks.transaction`/),
    ]);
  });
});

describe('a wrong set-up', () => {
  it('with no database says what to set', async () => {
    const { hooks } = await boot([], {}, [sqlite().outbox()]);
    expect(await failureOf(hooks.transaction(() => {}))).toMatchObject({
      code: 'HOOKS_INVALID_OPTION',
      message: expect.stringContaining('Set `database` on `HooksModule`'),
    });
  });

  it('with two clients fails the boot', async () => {
    const database = sqlite();
    const outbox = database.outbox({ transaction: handWritten(database.query) });
    const error = await failureOf(boot([], { database: { transaction: () => {} } }, [outbox]));
    expect(error.message).toMatch(/another client than the outbox's/);
  });

  it("with the ORM's client in place of an adapter is refused", async () => {
    class DataSource {
      transaction() {}
    }
    const error = await failureOf(boot([], { database: new DataSource() }));
    expect(error.message).toMatch(/`database` must be what a `from…` function/);
  });

  it.each([
    [[Promise.resolve()], /the work must be a function/],
    [[() => {}, { isolation: 'SERIALIZABLE' }], /`isolation` must be 'read committed'/],
    [[() => {}, { attempts: 0 }], /`attempts` must be a whole number/],
    [[() => {}, { timeout: 1 }], /there is no option `timeout`/],
  ])('of a call is refused: %#', async (args, message) => {
    const { hooks } = await openShop(false);
    expect((await failureOf(hooks.transaction(...(args as [any])))).message).toMatch(message);
  });

  it('that calls it while Nest builds providers names `onModuleInit`', async () => {
    const early = {
      provide: 'early',
      inject: [HooksService],
      useFactory: (hooks) => hooks.transaction(() => {}),
    };
    const error = await failureOf(compile({ imports: [HooksModule], providers: [early] }));
    expect(error).toMatchObject({
      code: 'HOOKS_NOT_READY',
      message: expect.stringContaining('`onModuleInit`'),
    });
  });
});

it('`TestHookContext` gives the transaction that it was given', () => {
  const transaction = {};
  expect(new TestHookContext({ transaction }).transaction).toBe(transaction);
  expect(new TestHookContext().transaction).toBeUndefined();
});
