import { Kysely, MysqlDialect, PostgresDialect, SqliteDialect } from 'kysely';
import Sqlite from 'libsql';
import { createPool } from 'mysql2';
import { Pool } from 'pg';
import { logs } from '../support/app';
import { failureOf, raise } from '../support/async';
import { outbox, place } from './recipes/kysely';
import { setUps } from './support/back-ends';
import { own } from './support/database';
import { leaveRowsBehind } from './support/orphans';
import { ids, openShop, outcome, providing } from './support/shop';
import { createSite } from './support/typeorm-shop';

const DRIVERS = {
  postgres: (url) => new PostgresDialect({ pool: new Pool({ connectionString: url }) }),
  mysql: (url) => new MysqlDialect({ pool: createPool(url) }),
  sqlite: (url) => new SqliteDialect({ database: new Sqlite(url) }),
};

describe.each(setUps())('the Kysely recipe on %s, %s', (dialect, backEnd) => {
  async function start(site) {
    const db = new Kysely({ dialect: DRIVERS[dialect](site.database.url) });
    await own(Promise.resolve({ dispose: () => db.destroy() }));
    const imports = [providing(Kysely, db), outbox({ dialect, pollInterval: 50 })];
    return { ...(await openShop({ ...site, imports })), db };
  }

  it('follows overlapping commits and rollbacks', async () => {
    const shop = await start(await createSite(dialect, backEnd));
    const [paid, unpaid] = [ids('paid', 30), ids('unpaid', 30)];
    await Promise.all(
      paid.flatMap((id, index) => [
        place(shop.hooks, shop.db, id, () => {}),
        failureOf(place(shop.hooks, shop.db, unpaid[index], () => raise('declined'))),
      ]),
    );
    shop.released.sort();
    expect(await shop.outcome()).toEqual(outcome(paid, unpaid.toSorted()));
    expect([shop.reported, logs.warn, logs.error]).toEqual([[], [], []]);
  });

  it('takes over the rows of an app that is gone', async () => {
    const site = await createSite(dialect, backEnd);
    await leaveRowsBehind(site.database, ['a', 'b']);
    expect(await (await start(site)).outcome()).toEqual(outcome(['a', 'b']));
  });
});
