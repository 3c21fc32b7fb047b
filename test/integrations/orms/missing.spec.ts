// Each ORM, when a write cannot join the transaction that the user had in mind.
import { logs } from '../../support/app';
import { failureOf, gate, until } from '../../support/async';
import { OUTBOX, createDatabase } from '../support/database';
import { outcome } from '../support/shop';
import { kits } from './kits';
import { connect, openOrmShop } from './orm-shop';

const REFUSED = { code: 'HOOKS_NO_TRANSACTION' };
const strict = { outbox: { requireTransaction: true } };

describe.each(kits())('%s', (_name, kit) => {
  it('warns once of a missed transaction, and mails only for what was saved', async () => {
    const shop = await openOrmShop(kit);
    const { orm, hooks } = shop;
    const placeOnRoot = (id: string) => shop.place(orm.client, id);

    await hooks.unitOfWork(() => placeOnRoot('first'));
    await hooks.unitOfWork(() => placeOnRoot('second'));
    await failureOf(
      hooks.unitOfWork(() => shop.run('lost').then(() => Promise.reject(new Error()))),
    );

    expect(await shop.outcome()).toEqual(outcome(['first', 'second'], ['lost']));
    expect(logs.warn).toEqual([expect.stringMatching(/OrderPlacedHook.*requireTransaction/s)]);
  });

  it('refuses what is no open transaction of its database, if one is required', async () => {
    const shop = await openOrmShop(kit, strict);
    const other = await connect(kit);
    const stale = await shop.orm.transaction(async (tx) => [tx]);

    expect(await failureOf(shop.run('none'))).toMatchObject(REFUSED);
    expect(await failureOf(shop.run('root', shop.orm.client))).toMatchObject(REFUSED);
    expect(await failureOf(shop.run('stale', stale[0]))).toMatchObject(REFUSED);
    const foreign = other.orm.transaction((tx) => shop.run('foreign', tx));
    expect(await failureOf(foreign)).toMatchObject(REFUSED);
    expect(await failureOf(shop.run('wrong', { commit() {} }))).toMatchObject({
      code: 'HOOKS_INVALID_OPTION',
      message: expect.stringMatching(/`transaction` must be .+, not a plain object/),
    });

    expect(await shop.outcome()).toMatchObject({ orders: [], mailed: [] });
  });

  it("warns of another database's transaction, and writes to its own", async () => {
    const shop = await openOrmShop(kit);
    const { orm } = await connect(kit);
    await shop.insert(shop.orm.client, 'foreign');

    await shop.hooks.unitOfWork(() => orm.transaction((tx) => shop.run('foreign', tx)));

    expect(await shop.outcome()).toEqual(outcome(['foreign']));
    expect(logs.warn).toEqual([expect.stringContaining('OrderPlacedHook')]);
  });
});

// SQLite has one connection, so such a write falls into its transaction, or is the next case.
// MikroORM's transaction is always ambient, so it cannot be forgotten.
it.each(kits((kit) => kit.dialect !== 'sqlite' && !kit.name.startsWith('MikroORM')))(
  '%s refuses a run that forgot its transaction, which is rolled back',
  async (_name, kit) => {
    const shop = await openOrmShop(kit, strict);

    const forgetful = shop.inTransaction((tx) => shop.insert(tx, 'a').then(() => shop.run('a')));

    expect(await failureOf(forgetful)).toMatchObject(REFUSED);
    expect(await shop.outcome()).toEqual(outcome([], ['a']));
  },
);

// Such a write waits for the connection that its own caller holds.
describe.each(kits((kit) => kit.dialect === 'sqlite' && /^(Knex|Kysely)/.test(kit.name)))(
  '%s, with its pool of one',
  (_name, kit) => {
    const forget = (shop) =>
      shop.inTransaction((tx) => shop.insert(tx, 'a').then(() => shop.run('a')));

    it('refuses a run that forgot its transaction', async () => {
      const shop = await openOrmShop(kit, strict);

      expect(await failureOf(forget(shop))).toMatchObject(REFUSED);
      expect(await shop.outcome()).toEqual(outcome([], ['a']));
    });

    it('warns of it by default, and writes after the unit', async () => {
      const shop = await openOrmShop(kit);

      await forget(shop);

      expect(await shop.outcome()).toEqual(outcome(['a']));
      expect(logs.warn).toEqual([expect.stringContaining('pass that as `{ transaction }`')]);
    });
  },
);

it.each(kits((kit) => kit.hasAmbient && kit.dialect === 'postgres'))(
  '%s warns of a unit that is inside its ambient transaction',
  async (_name, kit) => {
    const shop = await openOrmShop(kit);
    const { orm, hooks } = shop;

    await orm.ambient!(() =>
      hooks.unitOfWork(() => shop.insert(orm.client, 'a').then(() => shop.run('a'))),
    );

    expect(await shop.outcome()).toEqual(outcome(['a']));
    expect(logs.warn).toEqual([expect.stringContaining('goes above `@Transactional()`')]);
  },
);

it.each(kits((kit) => kit.hasAmbient && kit.dialect === 'postgres'))(
  '%s does not take the ambient transaction of another database for its own',
  async (_name, kit) => {
    const shop = await openOrmShop(kit, strict);
    const { orm } = await connect(kit);

    expect(await failureOf(orm.ambient!(() => shop.run('a')))).toMatchObject(REFUSED);
  },
);

it.each(kits())('%s warns of a unit that is inside its transaction', async (_name, kit) => {
  const shop = await openOrmShop(kit);

  await shop.orm.transaction((tx) => shop.hooks.unitOfWork(() => shop.place(tx, 'a')));

  expect(await shop.outcome()).toEqual(outcome(['a']));
  expect(logs.warn).toEqual([expect.stringMatching(/unit.*transaction/is)]);
});

it.each(kits((kit) => kit.dialect === 'mysql'))(
  '%s fails a run after a deadlock that the app caught',
  async (_name, kit) => {
    const shop = await openOrmShop(kit);
    const { database, orm } = shop;
    await database.query("INSERT INTO orders VALUES ('left'), ('right')");
    await database.query('CREATE TABLE ballast (n INT)');
    const lock = (id: string) => `UPDATE orders SET id = id WHERE id = '${id}'`;
    const rival = (await database.connect()).createQueryRunner();
    await rival.startTransaction();
    // The server ends the transaction that has written less.
    await rival.query(`INSERT INTO ballast VALUES ${Array(100).fill('(1)').join()}`);
    await rival.query(lock('right'));
    const ran = gate();

    const saving = shop.inTransaction(async (tx) => {
      await shop.insert(tx, 'a');
      await orm.send(tx, lock('left'));
      const [deadlock] = await Promise.all([
        failureOf(orm.send(tx, lock('right'))),
        rival.query(lock('left')),
      ]);
      await rival.rollbackTransaction();
      ran.open({ deadlock, error: await failureOf(shop.run('a', tx)) });
      throw (await ran).error;
    });

    await failureOf(saving);
    const { deadlock, error } = await ran;
    expect(textOf(deadlock)).toMatch(/deadlock/i);
    expect(error).toMatchObject(REFUSED);
    expect(await shop.outcome()).toEqual({
      orders: ['left', 'right'],
      mailed: [],
      released: ['a'],
    });
  },
);

it.each(kits((kit) => kit.dialect === 'postgres'))(
  "%s gives a serialisation failure to the caller as the ORM's own error",
  async (_name, kit) => {
    const shop = await openOrmShop(kit);
    await shop.database.query(`
      CREATE FUNCTION clash() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN RAISE EXCEPTION ''could not serialize access'' USING ERRCODE = 40001; END';
      CREATE TRIGGER clash BEFORE INSERT ON orders FOR EACH ROW EXECUTE FUNCTION clash();
      CREATE TRIGGER clash BEFORE INSERT ON ${OUTBOX} FOR EACH ROW EXECUTE FUNCTION clash()`);

    const ofTheSave = await failureOf(shop.inTransaction((tx) => shop.insert(tx, 'a')));
    const ofTheRun = await failureOf(shop.inTransaction((tx) => shop.run('a', tx)));

    expect(textOf(ofTheRun)).toContain('could not serialize access');
    expect(ofTheRun.constructor).toBe(ofTheSave.constructor);
    expect(ofTheRun.code).toBe(ofTheSave.code);
    expect(await shop.outcome()).toEqual(outcome([], ['a']));
  },
);

it.each(kits((kit) => kit.dialect === 'postgres'))(
  '%s keeps to a table in a schema with an awkward name',
  async (_name, kit) => {
    const database = await createDatabase('postgres');
    const schema = `"a?b$1 $2 \\?'"`;
    await database.query(`CREATE SCHEMA ${schema}`);
    await database.query(`ALTER DATABASE ${database.name} SET search_path = ${schema}, public`);
    const shop = await openOrmShop(kit, { database });

    await shop.inTransaction((tx) => shop.place(tx, 'a'));

    await until(() => shop.mailed.length > 0);
    await until(async () => (await database.query(`TABLE ${schema}.${OUTBOX}`)).length === 0);
    expect(shop.mailed).toEqual(['a']);
  },
);

function textOf(error): string {
  return `${error.message} ${error.cause?.message}`;
}
