import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { withHooks } from 'nest-hooks/transactional';
import { ClsModule } from 'nestjs-cls';
import { createBackEnd } from '../support/back-ends';
import { createDatabase, own, type Database } from '../support/database';
import { openShop, OrderPlacedHook, providing } from '../support/shop';
import type { Connection, Kit, Work } from './kits/kit';

export const CLIENT = 'client';

/** Connects to a new database, or to the one given, until the test ends. */
export async function connect(kit: Kit, given?: Database, replica?: Database) {
  const database = given ?? (await createDatabase(kit.dialect));
  const orm = await kit.connect(database, replica);
  await own(Promise.resolve({ dispose: () => orm.close() }));
  return { database, orm };
}

/** The least that `@nestjs-cls/transactional` needs, for an ORM with no adapter in the side install. */
function plainClsAdapter(orm: Connection) {
  const entering = (work, setTx) => (tx) => {
    setTx(tx);
    return work();
  };
  return {
    connectionToken: CLIENT,
    optionsFactory: () => ({
      wrapWithTransaction: (_options, work, setTx) => orm.transaction(entering(work, setTx)),
      wrapWithNestedTransaction: (_options, work, setTx, tx) =>
        orm.savepoint(tx, entering(work, setTx)),
      getFallbackInstance: () => orm.client,
    }),
  };
}

export function transactionsOn(orm: Connection) {
  const adapter = withHooks(orm.clsAdapter?.(CLIENT) ?? plainClsAdapter(orm));
  return ClsModule.forRoot({ global: true, plugins: [new ClsPluginTransactional({ adapter })] });
}

interface OrmShopOptions {
  hasHost?: boolean;
  replica?: Database;
  database?: Database;
  providers?: unknown[];
  /** More options of the outbox. */
  outbox?: object;
}

/** The shop, with the outbox on the kit's root client, or on a `TransactionHost` of it. */
export async function openOrmShop(kit: Kit, options: OrmShopOptions = {}) {
  const { database, orm } = await connect(kit, options.database, options.replica);
  const outbox = HooksOutboxModule.forRootAsync({
    inject: [options.hasHost ? TransactionHost : CLIENT],
    useFactory: (client) => ({ ...kit.from(client), pollInterval: 50, ...options.outbox }),
  });
  const imports = [providing(CLIENT, orm.client), outbox];
  if (options.hasHost) imports.push(transactionsOn(orm));
  const backEnd = await createBackEnd('in process');
  const shop = await openShop({ database, backEnd, imports, providers: options.providers });
  const { hooks } = shop;

  const insert = (handle, id: string) => orm.send(handle, `INSERT INTO orders VALUES ('${id}')`);
  const run = (id: string, transaction?) => hooks.runHook(new OrderPlacedHook(id), { transaction });

  return {
    ...shop,
    database,
    orm,
    insert,
    run,
    /** Saves an order, and runs its hook with the transaction. */
    place: (tx, id: string) => insert(tx, id).then(() => run(id, tx)),
    /** A transaction by hand, in its unit of work. */
    inTransaction: (work: Work) => hooks.unitOfWork(() => orm.transaction(work)),
  };
}
