import { fromPg } from 'nest-hooks/outbox';
import { Pool } from 'pg';
import { savepointsBy, type Kit } from './kit';

const send = (handle, sql) => handle.query(sql);

export const PG: Kit = {
  name: 'pg',
  dialect: 'postgres',
  from: fromPg,
  async connect({ url }) {
    const pool = new Pool({ connectionString: url });
    return {
      client: pool,
      send,
      async transaction(work) {
        const client = await pool.connect();
        try {
          await client.query('BEGIN');
          const result = await work(client);
          await client.query('COMMIT');
          return result;
        } catch (error) {
          await client.query('ROLLBACK');
          throw error;
        } finally {
          client.release();
        }
      },
      savepoint: savepointsBy(send),
      close: () => pool.end(),
    };
  },
};
