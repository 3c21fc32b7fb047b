// What the adapters take as a client, and what they tell the outbox about a transaction.
import { TransactionHost } from '@nestjs-cls/transactional';
import { MikroORM } from '@mikro-orm/core';
import { PostgreSqlDriver } from '@mikro-orm/postgresql';
import Sqlite from 'better-sqlite3';
import { drizzle as onBetterSqlite } from 'drizzle-orm/better-sqlite3';
import { drizzle as onPg } from 'drizzle-orm/node-postgres';
import { drizzle as onSingleStore } from 'drizzle-orm/singlestore';
import knex from 'knex';
import * as kysely from 'kysely';
import * as outbox from 'nest-hooks/outbox';
import { Client } from 'pg';
import { Sequelize } from 'sequelize';
import { DataSource } from 'typeorm';
import { ormOf } from '../../../lib/orms/orm';
import { boot, logs } from '../../support/app';
import { failureOf, raise } from '../../support/async';
import { createDatabase } from '../support/database';
import { outcome } from '../support/shop';
import { KITS, kits } from './kits';
import type { Kit } from './kits/kit';
import { connect, openOrmShop } from './orm-shop';

const ADAPTERS = [...new Set(KITS.map((kit) => kit.from))];
const kitOf = (name: string) => KITS.find((kit) => kit.name === name)!;
const finder =
  (options) =>
  (handle): any =>
    ormOf(options)!.findTransaction(handle);
const refusal = (text: RegExp) =>
  expect.objectContaining({ code: 'HOOKS_INVALID_OPTION', message: expect.stringMatching(text) });

describe('a wrong client', () => {
  it.each(kits((kit) => kit.dialect === 'postgres'))(
    'is what %s is to every other adapter, and so is its transaction',
    async (_name, kit) => {
      const { orm } = await connect(kit);
      for (const from of ADAPTERS.filter((other) => other !== kit.from)) {
        expect(() => from(orm.client)).toThrow(
          refusal(new RegExp(`^\`${from.name}\\(\\)\`: pass `)),
        );
      }
      expect(() => kit.from(orm.client, { dialect: 'mysql' })).toThrow(refusal(/`dialect` out/));
      expect(kit.from(orm.client, { dialect: 'postgres' }).dialect).toBe('postgres');
      // The relay would keep using it.
      await orm.transaction(async (tx) => expect(() => kit.from(tx)).toThrow(refusal(/pass /)));
    },
  );

  it.each([undefined, null, 'postgres://', {}, Promise.resolve(), DataSource])('is %p', (value) => {
    for (const from of ADAPTERS) expect(() => from(value)).toThrow(refusal(/pass .+, not /));
  });

  it('fails the boot', async () => {
    const useFactory = () => outbox.fromKnex({} as any);
    await expect(
      boot([], {}, [outbox.HooksOutboxModule.forRootAsync({ useFactory })]),
    ).rejects.toThrow(
      '`fromKnex()`: pass a Knex instance, or a `TransactionHost` of it, not a plain object.',
    );
  });

  it('is a host that has no root client', () => {
    const host = new TransactionHost({ getFallbackInstance: () => null } as any);
    expect(() => outbox.fromSequelize(host)).toThrow(refusal(/`tx` is null outside a transaction/));
  });
});

describe('a database that is not served', () => {
  const kyselyWith = (adapter, compiler = new kysely.SqliteQueryCompiler()) =>
    new kysely.Kysely({
      dialect: {
        createAdapter: () => adapter,
        createDriver: () => new kysely.DummyDriver(),
        createQueryCompiler: () => compiler,
        createIntrospector: (db) => new kysely.SqliteIntrospector(db),
      },
    });

  // None of these clients connects.
  it.each([
    ['cockroachdb', () => outbox.fromTypeOrm(new DataSource({ type: 'cockroachdb' } as any))],
    ['mssql', () => outbox.fromKnex(knex({ client: 'mssql' }))],
    [
      'mssql',
      () =>
        outbox.fromKysely(kyselyWith(new kysely.MssqlAdapter(), new kysely.MssqlQueryCompiler())),
    ],
    ['mssql', () => outbox.fromSequelize(new Sequelize({ dialect: 'mssql', dialectModule: {} }))],
    ['SingleStoreDialect', () => outbox.fromDrizzle(onSingleStore.mock())],
  ])('is refused by name: %s', (name, from) => {
    expect(from).toThrow(refusal(new RegExp(`\`${name}\`, but the outbox needs PostgreSQL`)));
  });

  it('is Drizzle on a synchronous driver', () => {
    const db = onBetterSqlite(new Sqlite(':memory:'));
    expect(() => outbox.fromDrizzle(db)).toThrow(refusal(/drizzle-orm\/libsql/));
  });

  it('is not guessed, but may be named', () => {
    const db = kyselyWith({});
    expect(() => outbox.fromKysely(db)).toThrow(refusal(/Pass `{ dialect }`/));
    expect(() => outbox.fromKysely(db, { dialect: 'db2' as any })).toThrow(refusal(/'postgres'/));
    expect(outbox.fromKysely(db, { dialect: 'sqlite' }).dialect).toBe('sqlite');
  });
});

describe('the state of a transaction', () => {
  it.each(kits())('on %s stays with that one transaction', async (_name, kit) => {
    const { orm } = await connect(kit);
    const find = finder(kit.from(orm.client));
    const found: any[] = [];
    const look = async (tx) => {
      const earlier = found.map((transaction) => transaction.state());
      const current = find(tx);
      await orm.savepoint(tx, async () => {});
      expect([...earlier, current.state()]).toEqual([...found.map(() => 'ended'), 'open']);
      found.push(current);
    };

    await orm.transaction(look);
    await failureOf(orm.transaction((tx) => look(tx).then(() => raise(new Error('declined')))));
    await orm.transaction(look);

    expect(found.map(({ state }) => state())).toEqual(['ended', 'ended', 'ended']);
    expect([find(undefined), find(null), find(orm.client)]).toEqual([
      undefined,
      undefined,
      undefined,
    ]);
  });

  it('is followed through a `QueryRunner` that is used again', async () => {
    const { orm } = await connect(kitOf('typeorm on postgres'));
    const find = finder(outbox.fromTypeOrm(orm.client));
    const runner = orm.client.createQueryRunner();
    expect(find(runner).state()).toBe('unknown');

    await runner.startTransaction();
    const first = find(runner);
    await runner.commitTransaction();
    await runner.startTransaction();
    expect([first.state(), find(runner).state()]).toEqual(['ended', 'open']);

    await runner.rollbackTransaction();
    await runner.release();
    expect(find(runner).state()).toBe('ended');
  });

  it("is followed through Kysely's `startTransaction`", async () => {
    const { orm } = await connect(kitOf('Kysely on postgres'));
    const trx = await orm.client.startTransaction().execute();
    const found = finder(outbox.fromKysely(orm.client))(trx);
    const before = found.state();

    await trx.commit().execute();

    expect([before, found.state()]).toEqual(['begun', 'ended']);
  });

  it('is known for a second Drizzle on the same pool', async () => {
    const { orm } = await connect(kitOf('Drizzle on pg'));
    const find = finder(outbox.fromDrizzle(orm.client));

    expect(await onPg(orm.client.$client).transaction(async (tx) => find(tx).state())).toBe('open');
  });
});

it('a host gives its root client even inside a transaction', async () => {
  const { app, orm } = await openOrmShop(kitOf('Knex on pg'), { hasHost: true });
  const host = app.get(TransactionHost);

  const options = await host.withTransaction(async () => outbox.fromKnex(host));

  expect(await options.query('SELECT 1 AS n', [], undefined)).toEqual([{ n: 1 }]);
  expect(host.tx).toBe(orm.client);
});

it('a `query` that the user has wrapped still notices a foreign transaction', async () => {
  const kit = kitOf('Knex on pg');
  const sent: string[] = [];
  const from = (client) => {
    const options = kit.from(client);
    const query = (sql, ...rest) => {
      sent.push(sql);
      return options.query(sql, ...rest);
    };
    return { ...options, query, requireTransaction: true };
  };
  const shop = await openOrmShop({ ...kit, from });
  const other = await connect(kit);

  await shop.inTransaction((tx) => shop.place(tx, 'own'));
  const refused = await failureOf(other.orm.transaction((tx) => shop.run('foreign', tx)));

  expect(refused.code).toBe('HOOKS_NO_TRANSACTION');
  expect(await shop.outcome()).toEqual(outcome(['own'], ['foreign']));
  expect(sent.join()).toContain('INSERT');
});

it('a single `Client` of pg serves both the app and the relay', async () => {
  const pg = kitOf('pg');
  const kit: Kit = {
    ...pg,
    async connect(database) {
      const client = new Client({ connectionString: database.url });
      await client.connect();
      return { client, send: (_, sql) => client.query(sql), close: () => client.end() } as any;
    },
  };
  const shop = await openOrmShop(kit);
  const { client } = shop.orm;

  for (const end of ['ROLLBACK', 'COMMIT']) {
    await client.query('BEGIN');
    await shop.place(client, end);
    // Long enough for the relay to poll.
    await client.query('SELECT pg_sleep(0.2)');
    await client.query(end);
  }

  expect(await shop.outcome()).toEqual(outcome(['COMMIT']));
  expect(logs.warn).toEqual([expect.stringContaining('its rollbacks are not called')]);
});

it('MikroORM is connected when it is first needed, and again after `reconnect`', async () => {
  const { url } = await createDatabase('postgres');
  const discovery = { warnWhenNoEntities: false };
  const orm = MikroORM.initSync({ driver: PostgreSqlDriver, clientUrl: url, discovery });
  const { query } = outbox.fromMikroOrm(orm);
  try {
    expect(await query('SELECT 1 AS n', [], undefined)).toEqual([{ n: 1 }]);
    await orm.close();
    await orm.reconnect();
    expect(await query('SELECT 2 AS n', [], undefined)).toEqual([{ n: 2 }]);
  } finally {
    await orm.close();
  }
});
