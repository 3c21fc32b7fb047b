import { TransactionalAdapterPrisma } from '@nestjs-cls/transactional-adapter-prisma';
import { PrismaBetterSqlite3 } from '@prisma/adapter-better-sqlite3';
import { PrismaMariaDb } from '@prisma/adapter-mariadb';
import { PrismaPg } from '@prisma/adapter-pg';
import { PrismaClient } from '@prisma/client';
import { fromPrisma } from 'nest-hooks/outbox';
import { PrismaClient as MySqlClient } from 'prisma-client-mysql';
import { PrismaClient as SqliteClient } from 'prisma-client-sqlite';
import { DIALECTS } from '../../support/database';
import { addressOf, type Kit } from './kit';

const CLIENTS = {
  postgres: ({ url }) => new PrismaClient({ adapter: new PrismaPg({ connectionString: url }) }),
  // Extended, because such a client is another kind of object.
  mysql: (database) =>
    new MySqlClient({ adapter: new PrismaMariaDb(addressOf(database)) }).$extends({}),
  sqlite: ({ url }) => new SqliteClient({ adapter: new PrismaBetterSqlite3({ url }) }),
};

export const PRISMA = DIALECTS.map((dialect): Kit => ({
  name: `Prisma on ${dialect}`,
  dialect,
  from: fromPrisma,
  async connect(database) {
    const client = CLIENTS[dialect](database);
    const sqlFlavor = dialect === 'postgres' ? 'postgresql' : dialect;
    const clsAdapter = (prismaInjectionToken) =>
      new TransactionalAdapterPrisma({ prismaInjectionToken, sqlFlavor });
    return {
      client,
      send: (handle, sql) => handle.$executeRawUnsafe(sql),
      transaction: (work) => client.$transaction(work, { maxWait: 30_000, timeout: 30_000 }),
      savepoint: (tx, work) => tx.$transaction(work),
      // The published adapter sends its savepoints as prepared statements, which MySQL refuses.
      clsAdapter: dialect === 'mysql' ? undefined : clsAdapter,
      close: () => client.$disconnect(),
    };
  },
}));
