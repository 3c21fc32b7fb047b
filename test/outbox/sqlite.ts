import { Database } from 'node-sqlite3-wasm';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { turn } from '../support/async';

/** A database in memory on one connection, which answers a turn later as most drivers do. */
export function sqlite() {
  const database = new Database();
  const all = (sql, params = []): any[] => database.all(sql, params);
  const query = async (sql, params?) => (await turn(), all(sql, params));
  const transaction = async (work, begin = 'BEGIN') => {
    all(begin);
    try {
      const result = await work();
      all('COMMIT');
      return result;
    } catch (error) {
      all('ROLLBACK');
      throw error;
    }
  };
  return {
    all,
    query,
    transaction,
    rows: () => all('SELECT * FROM nest_hooks_outbox ORDER BY seq'),
    outbox: (options = {}) => HooksOutboxModule.forRoot({ dialect: 'sqlite', query, ...options }),
  };
}
