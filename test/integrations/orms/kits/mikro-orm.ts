import { BetterSqliteDriver } from '@mikro-orm/better-sqlite';
import { MikroORM } from '@mikro-orm/core';
import { MySqlDriver } from '@mikro-orm/mysql';
import { PostgreSqlDriver } from '@mikro-orm/postgresql';
import { fromMikroOrm } from 'nest-hooks/outbox';
import { DIALECTS } from '../../support/database';
import type { Kit } from './kit';

const DRIVERS = { postgres: PostgreSqlDriver, mysql: MySqlDriver, sqlite: BetterSqliteDriver };

export const MIKRO_ORM = DIALECTS.map((dialect): Kit => ({
  name: `MikroORM on ${dialect}`,
  dialect,
  from: fromMikroOrm,
  hasAmbient: true,
  hasReplicas: true,
  async connect({ url }, replica) {
    const orm = await MikroORM.init({
      driver: DRIVERS[dialect],
      [dialect === 'sqlite' ? 'dbName' : 'clientUrl']: url,
      replicas: replica ? [{ clientUrl: replica.url, dbName: replica.name }] : [],
      discovery: { warnWhenNoEntities: false },
    });
    return {
      client: orm.em,
      send: (em, sql) => em.execute(sql),
      transaction: (work) => orm.em.fork().transactional(work),
      savepoint: (em, work) => em.transactional(work),
      otherHandles: (em) => [em.getTransactionContext(), orm.em, orm],
      ambient: (work) => orm.em.transactional(work),
      close: () => orm.close(),
    };
  },
}));
