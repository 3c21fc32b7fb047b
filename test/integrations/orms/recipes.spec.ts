// What docs/orms.md shows, on PostgreSQL.
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { MikroORM } from '@mikro-orm/core';
import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterDrizzleOrm } from '@nestjs-cls/transactional-adapter-drizzle-orm';
import { PrismaPg } from '@prisma/adapter-pg';
import { Prisma, PrismaClient } from '@prisma/client';
import { drizzle } from 'drizzle-orm/node-postgres';
import knex from 'knex';
import { Kysely, PostgresDialect } from 'kysely';
import { outboxSchema } from 'nest-hooks/outbox';
import { withHooks } from 'nest-hooks/transactional';
import { ClsModule } from 'nestjs-cls';
import { Pool } from 'pg';
import { DataTypes, Sequelize } from 'sequelize';
import { DataSource, EntitySchema } from 'typeorm';
import { boot, compile, job, logs } from '../../support/app';
import { failureOf } from '../../support/async';
import { launch, ROOT, tempDir } from '../../support/process';
import * as onDrizzle from '../recipes/orms/drizzle';
import * as onHost from '../recipes/orms/host';
import * as onKnex from '../recipes/orms/knex';
import * as onKysely from '../recipes/orms/kysely';
import * as onMikroOrm from '../recipes/orms/mikro-orm';
import { OrderPlacedHook } from '../recipes/orms/order-placed.hook';
import * as onPg from '../recipes/orms/pg';
import * as onPrisma from '../recipes/orms/prisma';
import * as onSequelize from '../recipes/orms/sequelize';
import * as onTypeOrm from '../recipes/orms/typeorm';
import * as onTypeOrmUnit from '../recipes/orms/typeorm-unit';
import * as withoutOutbox from '../recipes/orms/without-outbox';
import { createDatabase, DIALECTS, OUTBOX, own } from '../support/database';
import { providing } from '../support/shop';

const SIDE_INSTALL = join(ROOT, '.ci/integrations');
const on = [OrderPlacedHook];

async function closing<Client>(opening: Client | Promise<Client>, method: string) {
  const client = await opening;
  await own(Promise.resolve({ dispose: () => client[method]() }));
  return client;
}

const poolOn = (url: string) => closing(new Pool({ connectionString: url }), 'end');

const CLIENTS = {
  typeOrm: (url) => {
    const columns = { id: { type: 'varchar', length: 64, primary: true } } as const;
    const entities = [new EntitySchema({ name: 'orders', columns })];
    return closing(new DataSource({ type: 'postgres', url, entities }).initialize(), 'destroy');
  },
  prisma: (url) =>
    closing(new PrismaClient({ adapter: new PrismaPg({ connectionString: url }) }), '$disconnect'),
  drizzle: async (url) => drizzle(await poolOn(url)),
  mikroOrm: (url) => closing(MikroORM.init(onMikroOrm.config(url)), 'close'),
  sequelize: (url) => {
    const sequelize = new Sequelize(url, { logging: false });
    const id = { type: DataTypes.STRING(64), primaryKey: true };
    sequelize.define('Order', { id }, { tableName: 'orders', timestamps: false });
    return closing(sequelize, 'close');
  },
  knex: (url) => closing(knex({ client: 'pg', connection: url }), 'destroy'),
  kysely: async (url) => new Kysely({ dialect: new PostgresDialect({ pool: await poolOn(url) }) }),
};

describe('the set-up', () => {
  it.each([
    ['TypeORM', onTypeOrm, DataSource, CLIENTS.typeOrm],
    ['TypeORM in a unit of work', onTypeOrmUnit, DataSource, CLIENTS.typeOrm],
    ['Prisma', onPrisma, PrismaClient, CLIENTS.prisma],
    ['Drizzle', onDrizzle, onDrizzle.DRIZZLE, CLIENTS.drizzle],
    ['MikroORM', onMikroOrm, MikroORM, CLIENTS.mikroOrm],
    ['Sequelize', onSequelize, Sequelize, CLIENTS.sequelize],
    ['Knex', onKnex, onKnex.KNEX, CLIENTS.knex],
    ['Kysely', onKysely, Kysely, CLIENTS.kysely],
    ['pg', onPg, Pool, poolOn],
  ])('of %s commits an order and its job together', async (_name, recipe, token, open) => {
    const database = await createDatabase('postgres');
    const client = await open(database.url);
    // The commit of this order fails, when its row has long been written.
    await database.query(`
      CREATE SCHEMA hooks;
      CREATE FUNCTION decline() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN RAISE EXCEPTION ''declined''; END';
      CREATE CONSTRAINT TRIGGER decline AFTER INSERT ON orders INITIALLY DEFERRED
        FOR EACH ROW WHEN (NEW.id = 'declined') EXECUTE FUNCTION decline()`);
    jest.spyOn(console, 'warn').mockImplementation(() => {});
    const mailed: string[] = [];
    const mail = job('mail', { on }, ({ id }) => void mailed.push(id));
    const { hooks } = await boot([mail], {}, [providing(token, client), recipe.outbox()]);

    await failureOf(recipe.place(hooks, 'declined', client));
    await recipe.place(hooks, 'paid', client);
    await hooks.drain();

    expect({ orders: await database.orders(), mailed }).toEqual({
      orders: ['paid'],
      mailed: ['paid'],
    });
    expect(logs.warn).toEqual([]);
  });

  it('without the outbox holds a job back until the commit', async () => {
    const database = await createDatabase('postgres');
    const mailed: string[][] = [];
    const { app, hooks } = await compile({
      imports: [
        providing(DataSource, await CLIENTS.typeOrm(database.url)),
        withoutOutbox.hooksModule(),
      ],
      providers: [job('mail', { on }, async () => void mailed.push(await database.orders()))],
    });
    await app.init();

    await onTypeOrm.place(hooks, 'a');
    await hooks.drain();

    expect(mailed).toEqual([['a']]);
  });

  it('with a host needs no `transaction`', async () => {
    const db = await CLIENTS.drizzle((await createDatabase('postgres')).url);
    const adapter = withHooks(new TransactionalAdapterDrizzleOrm({ drizzleInstanceToken: 'db' }));
    const cls = ClsModule.forRoot({
      global: true,
      plugins: [new ClsPluginTransactional({ adapter })],
    });
    const mailed: string[] = [];
    const mail = job('mail', { on }, ({ id }) => void mailed.push(id));
    const { app, hooks } = await boot([mail], {}, [providing('db', db), cls, onHost.outbox()]);

    await app.get(TransactionHost).withTransaction(() => hooks.runHook(new OrderPlacedHook('in')));
    const refused = await failureOf(hooks.runHook(new OrderPlacedHook('outside')));
    await hooks.drain();

    expect([mailed, refused.code]).toEqual([['in'], 'HOOKS_NO_TRANSACTION']);
  });

  it("gives each of MikroORM's jobs a context of its own", async () => {
    const orm = await CLIENTS.mikroOrm((await createDatabase('postgres')).url);
    const loaded: object[] = [];
    const load = async ({ id }) =>
      void loaded.push(await orm.em.findOneOrFail(onMikroOrm.Order, id));
    const { app, hooks } = await compile({
      imports: [providing(MikroORM, orm), onMikroOrm.hooksModule(), onMikroOrm.outbox()],
      providers: [job('mail', { on }, load), job('invoice', { on }, load)],
    });
    await app.init();

    await onMikroOrm.place(hooks, 'a');
    await hooks.drain();

    expect(loaded).toMatchObject([{ id: 'a' }, { id: 'a' }]);
    expect(loaded[0]).not.toBe(loaded[1]);
  });
});

it("a job carries Prisma's `Decimal`", async () => {
  class Priced {
    constructor(readonly price: unknown) {}
  }
  const prisma = await CLIENTS.prisma((await createDatabase('postgres')).url);
  const [{ price }] = await prisma.$queryRaw`SELECT 0.10000000000000000001 AS price`;
  const type = { type: Prisma.Decimal, encode: String, decode: (text) => new Prisma.Decimal(text) };
  const seen: unknown[] = [];
  const note = job('note', { on: [Priced] }, (hook) => void seen.push(hook.price.toFixed()));
  const { hooks } = await boot([note], { defer: { types: [type] } });

  await hooks.runHook(new Priced(price));
  await hooks.drain();

  expect(seen).toEqual(['0.10000000000000000001']);
});

describe('the schema tool', () => {
  async function databaseWithOutbox() {
    const database = await createDatabase('postgres');
    await database.query(outboxSchema('postgres'));
    return database;
  }

  /** Runs a tool in a project made of the recipes, with its config as `edit` leaves it. */
  async function runTool(command: string, config: string, url: string, edit = (text) => text) {
    const project = tempDir();
    cpSync(join(__dirname, '../recipes/orms'), project, { recursive: true });
    cpSync(join(SIDE_INSTALL, 'schema.prisma'), join(project, 'schema.prisma'));
    symlinkSync(join(SIDE_INSTALL, 'node_modules'), join(project, 'node_modules'));
    writeFileSync(join(project, config), edit(readFileSync(join(project, config), 'utf8')));
    const script = `cd "$PROJECT" && node_modules/.bin/${command}`;
    const env = { PROJECT: project, DATABASE_URL: url, CHECKPOINT_DISABLE: '1' };
    return launch('sh', ['-c', script], env).ended;
  }

  it('of TypeORM leaves the table alone', async () => {
    const database = await databaseWithOutbox();
    await (await CLIENTS.typeOrm(database.url)).synchronize();
    expect(await database.rows()).toBe(0);
  });

  it('of Sequelize leaves the table alone', async () => {
    const database = await databaseWithOutbox();
    await (await CLIENTS.sequelize(database.url)).sync({ force: true });
    expect(await database.rows()).toBe(0);
  });

  it('of MikroORM skips the table', async () => {
    const config = onMikroOrm.config((await databaseWithOutbox()).url);
    const diffWith = async (options) =>
      (await closing(MikroORM.init(options), 'close')).schema.getUpdateSchemaSQL();

    expect(await diffWith(config)).not.toContain(OUTBOX);
    expect(await diffWith({ ...config, schemaGenerator: {} })).toMatch(/drop table .*_outbox/);
  });

  it.each(DIALECTS)('of Prisma takes the table for an external one on %s', async (dialect) => {
    const database = await createDatabase(dialect);
    await database.query(outboxSchema(dialect));
    await database.query('CREATE TABLE stray (id INT PRIMARY KEY)');
    const isPostgres = dialect === 'postgres';
    const schema = isPostgres ? 'schema.prisma' : `node_modules/${dialect}.prisma`;

    const { output } = await runTool(
      `prisma migrate diff --from-config-datasource --to-schema ${schema}`,
      'prisma.config.ts',
      dialect === 'sqlite' ? `file:${database.url}` : database.url,
      (config) =>
        config
          .replace('datasource:', `schema: '${schema}', $&`)
          .replace('public.', isPostgres ? '$&' : ''),
    );

    expect(output).toMatch(/Removed tables\s+- stray/);
    expect(output).not.toContain(OUTBOX);
  });

  it('of Drizzle does not look into another schema', async () => {
    const { url, query } = await createDatabase('postgres');
    await query(`CREATE SCHEMA hooks; ${outboxSchema('postgres', `hooks.${OUTBOX}`)}`);

    const { output } = await runTool('drizzle-kit push', 'drizzle.config.ts', url);

    expect(output).toContain('No changes detected');
  });

  it.each(['mysql', 'sqlite'] as const)(
    'of Drizzle filters the table out on %s',
    async (dialect) => {
      const database = await createDatabase(dialect);
      await database.query(outboxSchema(dialect));
      // The schema has no table of this dialect, so the tool drops all that it sees.
      const edit = (config) => config.replace('postgresql', dialect);

      await runTool('drizzle-kit push', 'drizzle.config.ts', database.url, edit);

      await expect(database.orders()).rejects.toThrow('orders');
      expect(await database.rows()).toBe(0);
    },
  );

  it('of Knex creates the table in a migration', async () => {
    const database = await createDatabase('postgres');
    await onKnex.up(await CLIENTS.knex(database.url));
    expect(await database.rows()).toBe(0);
  });
});
