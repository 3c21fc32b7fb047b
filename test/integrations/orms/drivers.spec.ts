// What `hooks.transaction` and the outbox do about the ways of single ORMs and drivers.
import { MikroORM, RequestContext } from '@mikro-orm/core';
import { drizzle as onPg } from 'drizzle-orm/node-postgres';
import knex from 'knex';
import { fromDrizzle, fromKnex, fromPg, fromPrisma } from 'nest-hooks/orms';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { Client, Pool } from 'pg';
import { ormOf } from '../../../lib/orms/orm';
import { action, boot, job } from '../../support/app';
import { failureOf, gate, raise, until } from '../../support/async';
import { config, Order } from '../recipes/orms/mikro-orm';
import { createDatabase } from '../support/database';
import { OrderPlacedHook, outcome } from '../support/shop';
import { KITS, kits } from './kits';
import type { Kit } from './kits/kit';
import { connect, openOrmShop } from './orm-shop';
import { BASICS } from './scenarios/basics';
import { HIDDEN_ENDS, loseDeadlock } from './scenarios/hidden-ends';
import { SAVEPOINTS } from './scenarios/savepoints';
import { openStage, failuresOf } from './scenarios/stage';

const kitOf = (name: string) => KITS.find((kit) => kit.name === name)!;
const stageOf = (kit: Kit) => openStage(kit, { hasOutbox: true, hasHost: false });
const refusal = (text: RegExp) =>
  expect.objectContaining({ code: 'HOOKS_INVALID_OPTION', message: expect.stringMatching(text) });

describe('TypeORM', () => {
  it('with `typeorm-transactional` refuses a transaction, and gives a savepoint', async () => {
    const { hooks, orm, place, ...shop } = await openOrmShop(kitOf('typeorm on postgres'));

    expect(await failureOf(hooks.transaction(() => {}))).toEqual(refusal(/`@UnitOfWork\(\)`/));
    await hooks.unitOfWork(() =>
      orm.ambient!(async () => {
        await failureOf(hooks.transaction((tx) => place(tx, 'a').then(raise)));
        await hooks.transaction((tx) => place(tx, 'b'));
      }),
    );

    expect(await shop.outcome()).toEqual(outcome(['b'], ['a']));
  });

  it('with `typeorm-transactional` fails the boot of a transactional job', async () => {
    const providers = [job('book', { transactional: true })];
    const error = await failureOf(openOrmShop(kitOf('typeorm on postgres'), { providers }));
    expect(error).toEqual(refusal(/`book`: remove `transactional`.*`typeorm-transactional`/));
  });

  it("on SQLite does not fall into another's transaction, nor take its ended manager", async () => {
    const { hooks, orm, run, expectOutcome } = await stageOf(kitOf('typeorm on better-sqlite3'));

    const stale = await orm.transaction(async (manager) => {
      expect(await failureOf(hooks.transaction(() => {}))).toEqual(refusal(/something else/));
      return manager;
    });
    const error = await failureOf(hooks.unitOfWork(() => run('a', stale)));

    expect(error.code).toBe('HOOKS_NO_TRANSACTION');
    await expectOutcome([], ['a']);
  });
});

it('Prisma gets `options`, and an expired transaction is no transaction', async () => {
  const { hooks, orm, run, expectOutcome } = await stageOf(kitOf('Prisma on postgres'));
  const options = { timeout: 50 };
  const expiry = (tx) => until(() => orm.send(tx, 'SELECT 1').then(() => false, Boolean));
  const runLate = (tx) => expiry(tx).then(() => run('a', tx));

  const errors = [
    await failureOf(hooks.transaction(expiry, { options })),
    await failureOf(hooks.unitOfWork(() => orm.client.$transaction(runLate, options))),
  ];

  expect(errors.map(({ code }) => code)).toEqual(['HOOKS_NOT_COMMITTED', 'HOOKS_NO_TRANSACTION']);
  await expectOutcome([], ['a']);
});

it("Prisma gets a transactional job's timeout", async () => {
  const { orm } = await connect(kitOf('Prisma on postgres'));
  const calls: unknown[] = [];
  const client = orm.client.$extends({
    client: { $transaction: (work, given) => orm.client.$transaction(work, (calls[0] = given)) },
  });
  const options = { on: [OrderPlacedHook], name: 'credit', defer: true, transactional: true };
  const credit = action('credit', { ...options, timeout: 12_345 }, () => {});
  const { hooks } = await boot([credit], { database: fromPrisma(client) });

  await hooks.runHook(new OrderPlacedHook('a'));
  await hooks.drain();

  expect(calls).toEqual([{ timeout: 12_345 }]);
});

it.each(kits((kit) => kit.name.startsWith('Drizzle') && kit.dialect !== 'sqlite'))(
  "%s refuses an ended `tx` while its connection is in another's transaction",
  async (_name, kit) => {
    const { hooks, orm, run, expectOutcome } = await stageOf(kit);
    const [stale] = (await orm.transaction(async (tx) => [tx])) as unknown[];

    const error = await orm.transaction(() => failureOf(hooks.unitOfWork(() => run('a', stale))));

    expect(error).toMatchObject({ code: 'HOOKS_NO_TRANSACTION' });
    await expectOutcome([], ['a']);
  },
);

it.each(kits((kit) => /^(MikroORM|Sequelize) on postgres/.test(kit.name)))(
  '%s runs what follows an independent transaction outside the ambient one',
  async (_name, kit) => {
    const { orm, database } = await connect(kit);
    const audit = action('audit', { on: [OrderPlacedHook], afterCommit: true }, async ({ id }) => {
      await orm.send(orm.client, `INSERT INTO orders VALUES ('${id}')`);
    });
    const { hooks, reported } = await boot([audit], { database: kit.from(orm.client) });
    const independent = () =>
      hooks.transaction(() => hooks.runHook(new OrderPlacedHook('a')), { independent: true });

    await failureOf(hooks.transaction(() => independent().then(raise)));

    expect([await database.orders(), reported]).toEqual([['a'], []]);
  },
);

it("MikroORM's savepoint neither writes nor loses the changes that its parent has kept", async () => {
  const kit = kitOf('MikroORM on postgres');
  const { hooks, orm, run, expectOutcome } = await stageOf({
    ...kit,
    async connect({ url }) {
      const mikro = await MikroORM.init(config(url));
      return { client: mikro.em, close: () => mikro.close() } as any;
    },
  });
  orm.client.getEventManager().registerSubscriber({ afterCreate: ({ entity }) => run(entity.id) });

  await hooks.transaction(async (em) => {
    em.create(Order, { id: 'before' });
    const undo = (inner) =>
      inner
        .persist(inner.create(Order, { id: 'undone' }))
        .flush()
        .then(raise);
    expect(await failureOf(hooks.transaction(undo))).toBeUndefined();
    em.create(Order, { id: 'last' });
  });

  await expectOutcome(['before', 'last'], ['undone']);
});

it("MikroORM's work has the filters of its request", async () => {
  const { hooks, orm } = await stageOf(kitOf('MikroORM on sqlite'));

  const params = await RequestContext.create(orm.client, () => {
    orm.client.setFilterParams('tenant', { id: 7 });
    return hooks.transaction((em) => em.getFilterParams('tenant'));
  });

  expect(params).toEqual({ id: 7 });
});

it('Sequelize on mysql2 prepares no statement, and keeps text whole without backslash escapes', async () => {
  const kit = kitOf('Sequelize on mysql');
  const { orm } = await connect(kit);
  const { query } = kit.from(orm.client);
  const texts = ["it's", "\\'; -- ", 'Łódź 😀 $1 ? :a', ''];

  await orm.transaction(async (tx) => {
    await orm.send(tx, "SET sql_mode = 'NO_BACKSLASH_ESCAPES'");
    for (const text of texts)
      expect(await query('SELECT ? AS text', [text], tx)).toEqual([{ text }]);
    const prepared = await query("SHOW SESSION STATUS LIKE 'Com_stmt_prepare'", [], tx);
    expect(prepared).toMatchObject([{ Value: '0' }]);
  });
});

it('a caught deadlock is noticed on MySQL without autocommit', async () => {
  const kit = kitOf('Knex on mysql2');
  const { orm, database } = await connect(kit);
  const afterCreate = (connection, done) => connection.query('SET autocommit = 0', done);
  const client = knex({ client: 'mysql2', connection: database.url, pool: { afterCreate } });
  const { hooks } = await boot([], { database: fromKnex(client) });

  const error = await failureOf(
    hooks.transaction(async (trx) => {
      await loseDeadlock({ database, orm } as any, trx);
      await trx('orders').insert({ id: 'second half' });
    }),
  );
  await hooks.transaction((trx) => trx('orders').insert({ id: 'next' }));
  await client.destroy();

  expect([error.code, await database.orders()]).toEqual(['HOOKS_NOT_COMMITTED', ['next']]);
});

describe('pg', () => {
  it('sends no check of its own', async () => {
    const { orm } = await connect(kitOf('pg'));
    const { hooks } = await boot([], { database: fromPg(orm.client) });
    const query = jest.spyOn(Client.prototype, 'query');

    await hooks.transaction((client) => client.query('SELECT 1'));

    expect(query.mock.calls.map(([sql]) => sql)).toEqual(['BEGIN', 'SELECT 1', 'COMMIT']);
  });

  it('outlives a connection that is lost in the work', async () => {
    const { hooks, database, place, expectOutcome } = await stageOf(kitOf('pg'));

    const error = await failureOf(
      hooks.transaction(async (client) => {
        await place(client, 'a');
        const lost = gate();
        client.once('end', lost.open);
        await database.query(`SELECT pg_terminate_backend(${client.processID})`);
        await lost;
      }),
    );
    await hooks.transaction((client) => place(client, 'b'));

    expect(error.code).toBe('HOOKS_NOT_COMMITTED');
    await expectOutcome(['b'], ['a']);
  });

  it.each([
    ['itself', 'pg', (client) => client],
    ['under Drizzle', 'Drizzle on pg', (client) => onPg(client)],
  ])('takes turns on a single `Client`, %s', async (_how, name, wrap) => {
    const pooled = kitOf(name);
    const stage = await stageOf({
      ...pooled,
      async connect(database) {
        const client = new Client({ connectionString: database.url });
        await client.connect();
        const { send } = await pooled.connect(database);
        return { client: wrap(client), send, close: () => client.end() } as any;
      },
    });
    const names = /overlapping|side by side|caught error|in raw SQL/;
    const scenarios = [...BASICS, ...SAVEPOINTS, ...HIDDEN_ENDS];

    expect(
      await failuresOf(
        stage,
        scenarios.filter((scenario) => names.test(scenario.name)),
      ),
    ).toEqual([]);

    // Leftover work must not cost the app its only connection.
    class Slow {}
    const { hooks, orm } = stage;
    hooks.on(Slow, () => gate(), { timeout: 1, continueOnError: true });
    await hooks.transaction(() => hooks.runHook(new Slow()));
    await expect(hooks.transaction((tx) => orm.send(tx, 'SELECT 1'))).resolves.toBeDefined();
  });
});

it.each(kits((kit) => /^Knex on (pg|mysql2|better)/.test(kit.name)))(
  'a hand-written `transaction` notices a hidden end on %s',
  async (_name, kit) => {
    jest.spyOn(console, 'log').mockImplementation();
    const from = (client) => {
      const { dialect, query } = kit.from(client);
      const transaction = (work, { parent }) => (parent ?? client).transaction(work);
      return { dialect, query, transaction };
    };

    expect(
      await failuresOf(
        await stageOf({ ...kit, name: 'by hand', from }),
        HIDDEN_ENDS.filter(isAboutTheCheck),
      ),
    ).toEqual([]);
  },
);

function isAboutTheCheck({ name }) {
  return !/`COMMIT`/.test(name);
}

it('an adapter tells how its client is connected', () => {
  const connectionsOf = (options) => ormOf(options)!.connections();
  const pool = (limit) => ({ isShared: false, limit });

  expect([
    connectionsOf(fromPg(new Pool({ max: 3 }))),
    connectionsOf(fromDrizzle(onPg(new Pool({ max: 1 })))),
    connectionsOf(fromPg(new Client())),
    connectionsOf(fromDrizzle(onPg(new Client()))),
  ]).toEqual([pool(3), pool(1), { isShared: true, limit: 1 }, { isShared: true, limit: 1 }]);
});

it('a private field that is missing fails the boot', async () => {
  const { url } = await createDatabase('postgres');
  const pool = Object.assign(new Pool({ connectionString: url }), { _clients: { length: 0 } });
  const outbox = HooksOutboxModule.forRootAsync({ useFactory: () => fromPg(pool) });
  const prisma = { $queryRawUnsafe() {}, $executeRawUnsafe() {}, $connect() {} };

  expect(await failureOf(boot([], {}, [outbox]))).toEqual(refusal(/`Pool._clients`/));
  expect(() => fromDrizzle(onPg(pool))).toThrow(refusal(/`Pool._clients`/));
  expect(() => fromPrisma(prisma)).toThrow(refusal(/_engineConfig/));
});
