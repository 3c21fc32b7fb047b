import { fromDrizzle, fromKysely, fromMikroOrm } from 'nest-hooks/orms';
import { DIALECTS } from '../../support/database';
import { savepointsBy, type Kit } from '../kits/kit';

const load = (name: string) => (globalThis as any).requireNext(name);

const DATABASES = { postgres: 'postgres', mysql: 'mysql', sqlite: 'libSQL' };
const MIKRO_PACKAGES = { postgres: 'postgresql', mysql: 'mysql', sqlite: 'libsql' };

const MIKRO_ORM = DIALECTS.map((dialect): Kit => ({
  name: `MikroORM 7 on ${DATABASES[dialect]}`,
  dialect,
  from: fromMikroOrm,
  hasAmbient: true,
  hasReplicas: true,
  async connect({ url }, replica) {
    const orm = await load(`@mikro-orm/${MIKRO_PACKAGES[dialect]}`).MikroORM.init({
      [dialect === 'sqlite' ? 'dbName' : 'clientUrl']: url,
      replicas: replica ? [{ clientUrl: replica.url, dbName: replica.name }] : [],
      discovery: { warnWhenNoEntities: false },
    });
    return {
      client: orm.em,
      send: (em, sql) => em.execute(sql, [], 'run'),
      transaction: (work) => orm.em.fork().transactional(work),
      savepoint: (em, work) => em.transactional(work),
      otherHandles: (em) => [em.getTransactionContext(), orm.em, orm],
      ambient: (work) => orm.em.transactional(work),
      close: () => orm.close(),
    };
  },
}));

const KYSELY = DIALECTS.map((dialect): Kit => ({
  name: `Kysely 0.29 on ${DATABASES[dialect]}`,
  dialect,
  from: fromKysely,
  async connect({ url }) {
    const kysely = load('kysely');
    const drivers = {
      postgres: () =>
        new kysely.PostgresDialect({ pool: new (load('pg').Pool)({ connectionString: url }) }),
      mysql: () => new kysely.MysqlDialect({ pool: load('mysql2').createPool(url) }),
      // libsql has the API of better-sqlite3, and comes compiled.
      sqlite: () => new kysely.SqliteDialect({ database: new (load('libsql'))(url) }),
    };
    const plugins = [new kysely.CamelCasePlugin(), new kysely.ParseJSONResultsPlugin()];
    const client = new kysely.Kysely({ dialect: drivers[dialect](), plugins });
    const send = (handle, sql) => kysely.sql.raw(sql).execute(handle);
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

const DRIZZLE_DRIVERS = [
  ['pg', 'postgres', 'node-postgres'],
  ['mysql2', 'mysql', 'mysql2'],
  ['libSQL', 'sqlite', 'libsql'],
] as const;

const DRIZZLE = DRIZZLE_DRIVERS.map(([driver, dialect, entry]): Kit => ({
  name: `Drizzle 1 on ${driver}`,
  dialect,
  from: fromDrizzle,
  isSerial: dialect === 'sqlite',
  async connect({ url }) {
    const client = load(`drizzle-orm/${entry}`).drizzle(dialect === 'sqlite' ? `file:${url}` : url);
    return {
      client,
      send: async (handle, sql) => (dialect === 'sqlite' ? handle.run(sql) : handle.execute(sql)),
      transaction: (work) => client.transaction(work),
      savepoint: (tx, work) => tx.transaction(work),
      close: () => (dialect === 'sqlite' ? client.$client.close() : client.$client.end()),
    };
  },
}));

const KITS = [...MIKRO_ORM, ...KYSELY, ...DRIZZLE];

/** Stands in for `kits` of `../kits`. */
export function kits(matches: (kit: Kit) => unknown = () => true) {
  return KITS.filter(matches).map((kit) => [kit.name, kit] as const);
}
