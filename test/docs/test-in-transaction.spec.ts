// The recipe of docs/testing.md for a test that wraps itself in a transaction, and the warning that leads to it.
import { Injectable } from '@nestjs/common';
import {
  ClsPluginTransactional,
  Propagation,
  Transactional,
  TransactionHost,
} from '@nestjs-cls/transactional';
import { ClsModule } from 'nestjs-cls';
import { HooksService } from 'nest-hooks';
import { withHooks } from 'nest-hooks/transactional';
import { sqlite } from '../outbox/sqlite';
import { action, boot, job, logs } from '../support/app';
import { failureOf, raise } from '../support/async';

class OrderPlacedHook {
  constructor(readonly id: string) {}
}

const ROLLBACK = new Error('roll the test back');
const WARNING = expect.stringMatching(/^`drain\(\)` was called inside a unit.*independent: true/);

let db: ReturnType<typeof sqlite>;
let hooks: HooksService;
let host: { withTransaction(work: () => Promise<unknown>): Promise<unknown> };
let orders: { place(id: string, charge?: () => unknown): Promise<unknown> };
let mailed: string[];
let events: string[];

async function inTestTransaction(test: () => Promise<void>) {
  try {
    await host.withTransaction(async () => {
      await test();
      throw ROLLBACK;
    });
  } catch (error) {
    if (error !== ROLLBACK) throw error;
  }
}

async function save(id: string, charge?: () => unknown) {
  db.all('INSERT INTO orders VALUES (?)', [id]);
  await hooks.runHook(new OrderPlacedHook(id));
  await charge?.();
}

async function start(imports: unknown[]) {
  const on = [OrderPlacedHook];
  const providers = [
    action('hold', { on }, ({ id }, { onRollback }) => onRollback(() => events.push(`undo ${id}`))),
    action('evict', { on, afterCommit: true }, ({ id }) => events.push(`evict ${id}`)),
    job('mail', { on }, ({ id }) => mailed.push(id)),
  ];
  const started = await boot(providers, {}, imports);
  hooks = started.hooks;
  return started.app;
}

async function startByHand(imports: unknown[] = []) {
  await start(imports);
  host = { withTransaction: (work) => hooks.unitOfWork(() => db.transaction(work)) };
  orders = { place: (id, charge) => hooks.unitOfWork(() => save(id, charge)) };
}

async function startWithHooks(propagation: Propagation) {
  const adapter = {
    connection: db,
    optionsFactory: () => ({
      getFallbackInstance: () => 'none',
      wrapWithTransaction: (_, work, setTx) =>
        db.transaction(() => {
          setTx('transaction');
          return work();
        }),
      wrapWithNestedTransaction: (_, work, setTx) => {
        setTx('savepoint');
        return work();
      },
    }),
  };
  const plugins = [new ClsPluginTransactional({ adapter: withHooks(adapter) })];
  host = (await start([ClsModule.forRoot({ plugins })])).get(TransactionHost);

  @Injectable()
  class Orders {
    @Transactional(propagation)
    async place(id: string, charge?: () => unknown) {
      await save(id, charge);
    }
  }
  orders = new Orders();
}

beforeEach(() => {
  db = sqlite();
  db.all('CREATE TABLE orders (id TEXT)');
  mailed = [];
  events = [];
});

describe.each([
  ['units by hand', () => startByHand()],
  ['withHooks', () => startWithHooks(Propagation.Required)],
  ['withHooks and a savepoint', () => startWithHooks(Propagation.Nested)],
])('a test in a transaction, with %s', (_, startApp) => {
  it('is warned that drain() has run nothing', async () => {
    await startApp();
    await inTestTransaction(async () => {
      await orders.place('a');
      await hooks.drain();
    });
    expect([mailed, logs.warn]).toEqual([[], [WARNING]]);
  });

  it('runs the jobs and after-commit actions of an independent unit, with no warning', async () => {
    await startApp();
    await inTestTransaction(async () => {
      await hooks.unitOfWork(() => orders.place('a'), { independent: true });
      await hooks.drain();
      expect(mailed).toEqual(['a']);
    });
    expect(db.all('SELECT * FROM orders')).toEqual([]);
    expect(events).toEqual(['evict a']);
    expect([logs.warn, logs.error]).toEqual([[], []]);
  });

  it('plays the rollbacks of an independent unit that fails', async () => {
    await startApp();
    await inTestTransaction(async () => {
      const place = () => orders.place('a', () => raise('declined'));
      expect(await failureOf(hooks.unitOfWork(place, { independent: true }))).toBe('declined');
      await hooks.drain();
      expect([events, mailed]).toEqual([['undo a'], []]);
    });
  });
});

describe('drain()', () => {
  it.each([false, true])(
    'warns of the jobs of a unit further out, from one with independent: %p',
    async (independent) => {
      await startByHand();
      await hooks.unitOfWork(async () => {
        await save('a');
        await hooks.unitOfWork(() => hooks.drain(), { independent });
      });
      expect(logs.warn).toEqual([WARNING]);
    },
  );

  it('says to leave the outbox out, whose rows even an independent unit cannot run', async () => {
    await startByHand([db.outbox()]);
    await inTestTransaction(async () => {
      await orders.place('a');
      await hooks.unitOfWork(() => orders.place('b'), { independent: true });
      await hooks.drain();
    });
    await hooks.drain();
    expect(mailed).toEqual([]);
    expect(logs.warn).toContainEqual(expect.stringContaining('leave the outbox out'));
  });

  it('does not warn after the unit', async () => {
    await startByHand();
    await orders.place('a');
    await hooks.drain();
    expect([mailed, logs.warn]).toEqual([['a'], []]);
  });
});
