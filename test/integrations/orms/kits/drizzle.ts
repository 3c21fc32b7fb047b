import { TransactionalAdapterDrizzleOrm } from '@nestjs-cls/transactional-adapter-drizzle-orm';
import { drizzle as onLibSql } from 'drizzle-orm/libsql';
import { withReplicas as withMySqlReplicas } from 'drizzle-orm/mysql-core';
import { drizzle as onMySql } from 'drizzle-orm/mysql2';
import { drizzle as onPg } from 'drizzle-orm/node-postgres';
import { withReplicas as withPgReplicas } from 'drizzle-orm/pg-core';
import { drizzle as onPostgresJs } from 'drizzle-orm/postgres-js';
import { fromDrizzle } from 'nest-hooks/outbox';
import type { Kit } from './kit';

function kitOf(driver: string, dialect: Kit['dialect'], open, traits = {}): Kit {
  const withReplicas = dialect === 'mysql' ? withMySqlReplicas : withPgReplicas;
  const close = ({ $client }) => {
    if (dialect === 'sqlite') return $client.close();
    return dialect === 'mysql' ? $client.promise().end() : $client.end();
  };
  return {
    name: `Drizzle on ${driver}`,
    dialect,
    from: fromDrizzle,
    hasReplicas: true,
    ...traits,
    async connect(database, replica) {
      const primary = open(database.url);
      const replicas = replica ? [open(replica.url)] : [];
      const client = replica ? withReplicas(primary, replicas) : primary;
      return {
        client,
        send: async (handle, sql) => (dialect === 'sqlite' ? handle.run(sql) : handle.execute(sql)),
        transaction: (work) => client.transaction(work),
        savepoint: (tx, work) => tx.transaction(work),
        clsAdapter: (drizzleInstanceToken) =>
          new TransactionalAdapterDrizzleOrm({ drizzleInstanceToken, defaultTxOptions }),
        close: () => Promise.all([primary, ...replicas].map(close)),
      };
    },
  };
}

/** With no option at all, Drizzle sends postgres.js an empty `SET TRANSACTION`. */
const defaultTxOptions = { isolationLevel: 'read committed' };

const quietPostgresJs = (url) => onPostgresJs({ connection: { url, onnotice() {} } });

export const DRIZZLE = [
  kitOf('pg', 'postgres', onPg),
  kitOf('postgres.js', 'postgres', quietPostgresJs),
  kitOf('mysql2', 'mysql', onMySql),
  kitOf('libSQL', 'sqlite', (file) => onLibSql(`file:${file}`), { isSerial: true }),
];
