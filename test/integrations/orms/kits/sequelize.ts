import { createNamespace } from 'cls-hooked';
import { fromSequelize } from 'nest-hooks/outbox';
import { Sequelize } from 'sequelize';
import { addressOf, type Kit } from './kit';

const namespace = createNamespace('sequelize');
Sequelize.useCLS(namespace);

function serverOf(database) {
  const { user, ...rest } = addressOf(database);
  return { username: user, ...rest };
}

/** Sequelize puts each transaction with a callback into the namespace. This takes it out again. */
const byHand = (work) => (transaction) => {
  namespace.set('transaction', null);
  return work(transaction);
};

const DRIVERS = { postgres: 'postgres', mysql: 'mysql', mariadb: 'mysql', sqlite: 'sqlite' };

export const SEQUELIZE = Object.entries(DRIVERS).map(([driver, dialect]): Kit => ({
  name: `Sequelize on ${driver}`,
  dialect,
  from: fromSequelize,
  hasAmbient: true,
  hasReplicas: true,
  isSerial: dialect === 'sqlite',
  async connect(database, replica) {
    const client = new Sequelize({
      dialect: driver,
      logging: false,
      ...(dialect === 'sqlite' ? { storage: database.url } : serverOf(database)),
      ...(replica && { replication: { write: serverOf(database), read: [serverOf(replica)] } }),
    });
    // The test reads through another copy of SQLite, whose locks this one cannot see in one process.
    // So the last connection to close would delete the write-ahead log, unless one stays open.
    if (dialect === 'sqlite') await client.query('SELECT * FROM orders');
    return {
      client,
      send: (handle, sql) => client.query(sql, handle === client ? {} : { transaction: handle }),
      transaction: (work) => client.transaction(byHand(work)),
      savepoint(transaction, work) {
        const isAmbient = namespace.get('transaction') === transaction;
        return client.transaction({ transaction }, isAmbient ? work : byHand(work));
      },
      ambient: (work) => client.transaction(work),
      close: () => client.close(),
    };
  },
}));
