import { randomUUID } from 'node:crypto';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { fromTypeOrm } from 'nest-hooks/outbox';
import type { Connection, Kit } from './kit';

/** `typeorm-transactional` patches the `typeorm` that it loads, so each version gets its own copy. */
function load(packageName: string) {
  const typeorm = jest.requireActual(packageName);
  // A second copy of this would wipe out the list of namespaces.
  const clsHooked = jest.requireActual('cls-hooked');
  let transactional;
  jest.isolateModules(() => {
    jest.doMock('typeorm', () => typeorm);
    jest.doMock('cls-hooked', () => clsHooked);
    transactional = require('typeorm-transactional');
  });
  jest.dontMock('typeorm');
  transactional.initializeTransactionalContext();
  return { DataSource: typeorm.DataSource, transactional };
}

function kitsOf(packageName: string, types: Record<string, Kit['dialect']>): Kit[] {
  const { DataSource, transactional } = load(packageName);
  return Object.entries(types).map(([type, dialect]) => {
    async function connectPlain({ url }, replica?): Promise<Connection> {
      const place = replica
        ? { replication: { master: { url }, slaves: [{ url: replica.url }] } }
        : { [dialect === 'sqlite' ? 'database' : 'url']: url };
      const dataSource = await new DataSource({ type, ...place }).initialize();
      return {
        client: dataSource,
        send: (handle, sql) => handle.query(sql),
        transaction: (work) => dataSource.transaction(work),
        savepoint: (manager, work) => manager.transaction(work),
        otherHandles: (manager) => [manager.queryRunner, manager.getRepository('orders')],
        clsAdapter: (dataSourceToken) => new TransactionalAdapterTypeOrm({ dataSourceToken }),
        close: () => dataSource.destroy(),
      };
    }
    return {
      name: `${packageName} on ${type}`,
      dialect,
      from: fromTypeOrm,
      hasAmbient: true,
      hasReplicas: true,
      isSerial: dialect === 'sqlite',
      connectPlain,
      async connect(database, replica) {
        const plain = await connectPlain(database, replica);
        const name = randomUUID();
        transactional.addTransactionalDataSource({ name, dataSource: plain.client });
        const ambient = (work) => transactional.runInTransaction(work, { connectionName: name });
        return { ...plain, ambient };
      },
    };
  });
}

export const TYPEORM = [
  ...kitsOf('typeorm', { postgres: 'postgres', mariadb: 'mysql', 'better-sqlite3': 'sqlite' }),
  ...kitsOf('typeorm-0.3', { postgres: 'postgres', mysql: 'mysql', sqlite: 'sqlite' }),
];
