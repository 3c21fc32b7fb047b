import knex from 'knex';
import { fromKnex } from 'nest-hooks/outbox';
import type { Kit } from './kit';

const DRIVERS = { pg: 'postgres', mysql2: 'mysql', 'better-sqlite3': 'sqlite', sqlite3: 'sqlite' };

export const KNEX = Object.entries(DRIVERS).map(([driver, dialect]): Kit => ({
  name: `Knex on ${driver}`,
  dialect,
  from: fromKnex,
  async connect({ url }) {
    const connection = dialect === 'sqlite' ? { filename: url } : url;
    const client = knex({ client: driver, connection, useNullAsDefault: true });
    return {
      client,
      send: async (handle, sql) => handle.raw(sql),
      transaction: (work) => client.transaction(work),
      savepoint: (trx, work) => trx.transaction(work),
      close: () => client.destroy(),
    };
  },
}));
