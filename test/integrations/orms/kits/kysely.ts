import Sqlite from 'better-sqlite3';
import * as kysely from 'kysely';
import { createPool } from 'mysql2';
import { fromKysely } from 'nest-hooks/outbox';
import { Pool } from 'pg';
import { DIALECTS } from '../../support/database';
import { savepointsBy, type Kit } from './kit';

const DRIVERS = {
  postgres: (url) => new kysely.PostgresDialect({ pool: new Pool({ connectionString: url }) }),
  mysql: (url) => new kysely.MysqlDialect({ pool: createPool(url) }),
  sqlite: (file) => new kysely.SqliteDialect({ database: new Sqlite(file) }),
};

const send = (handle, sql) => kysely.sql.raw(sql).execute(handle);

export const KYSELY = DIALECTS.map((dialect): Kit => ({
  name: `Kysely on ${dialect}`,
  dialect,
  from: fromKysely,
  async connect({ url }) {
    // Either plugin would spoil the outbox's rows.
    const plugins = [new kysely.CamelCasePlugin(), new kysely.ParseJSONResultsPlugin()];
    const client = new kysely.Kysely({ dialect: DRIVERS[dialect](url), plugins });
    return {
      client,
      send,
      transaction: (work) => client.transaction().execute(work),
      savepoint: savepointsBy(send),
      otherHandles: (trx) => [trx.withSchema('other')],
      close: () => client.destroy(),
    };
  },
}));
