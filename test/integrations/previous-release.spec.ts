import { HooksService } from 'nest-hooks';
import { outboxSchema } from 'nest-hooks/outbox';
import { compile, logs } from '../support/app';
import { raise, until } from '../support/async';
import { openClient } from './support/client';
import { createDatabase, DIALECTS, type Database } from './support/database';
import { openApp, rowsOf, untilEmpty } from './support/outbox-app';
import { pause } from './support/pause';
import { loadPreviousRelease } from './support/previous-release';
import { ids, OrderPlacedHook } from './support/shop';

const previous = loadPreviousRelease();

/** Like `openApp`, on version 0.1.0. */
async function openOldApp(database: Database, { mail = {}, handle = (_id): unknown => {} } = {}) {
  const client = await openClient(database);
  const state = { isCutOff: false };
  const query = (sql, params, tx) =>
    state.isCutOff && !tx ? raise('cut off') : client.query(sql, params, tx);
  const imports = [
    previous.HooksModule.forRoot({ onError() {} }),
    previous.HooksOutboxModule.forRoot({
      dialect: database.dialect,
      query,
      pollInterval: 20,
      lease: 2000,
    }),
  ];
  // `compile` asks for this release's service, which that app lacks.
  const { app } = await compile({ imports, providers: [{ provide: HooksService, useValue: {} }] });
  const hooks = app.get(previous.HooksService);
  const mailed: string[] = [];
  hooks.on(OrderPlacedHook, ({ id }) => (mailed.push(id), handle(id)), {
    name: 'mail',
    defer: true,
    ...mail,
  });
  await app.init();
  const save = (id) =>
    client.transaction((transaction) => hooks.runHook(new OrderPlacedHook(id), { transaction }));
  return { app, hooks, mailed, save, state };
}

describe.each(DIALECTS)('beside version 0.1.0, on %s', (dialect) => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase(dialect)));

  it('the table is the same', () => {
    expect(outboxSchema(dialect, 'a.b')).toBe(previous.outboxSchema(dialect, 'a.b'));
  });

  it('its failed, delayed and abandoned rows all run here', async () => {
    const mail = { delay: ({ id }) => (id === 'delayed' ? 1500 : 0) };
    const old = await openOldApp(database, { mail, handle: raise });
    await old.save('failed');
    await until(async () => (await rowsOf(database))[0].failure);
    await old.save('delayed');
    old.state.isCutOff = true;
    await old.save('abandoned');
    await old.app.close();

    const { outbox, mailed } = await openApp(database);
    expect(await outbox.retry()).toBe(1);
    await untilEmpty(database);
    expect(mailed.toSorted()).toEqual(['abandoned', 'delayed', 'failed']);
  });

  it('the rows that are written here run there, with their waits', async () => {
    const mail = {
      delay: ({ id }) => (id === 'delayed' ? 500 : 0),
      debounce: { key: ({ id }) => id[0], wait: 50 },
    };
    const { save } = await openApp(database, { mail, outbox: { relay: false } });
    const before = Date.now();
    for (const id of ['edit 1', 'edit 2', 'delayed']) await save(id);
    await pause(60);
    const old = await openOldApp(database, { mail });
    await untilEmpty(database);
    expect(old.mailed.toSorted()).toEqual(['delayed', 'edit 2']);
    expect(Date.now() - before).toBeGreaterThanOrEqual(500);
  });

  it('both releases work one table at the same time, each job once', async () => {
    const options = { handle: () => pause(5) };
    const apps = [await openOldApp(database, options), await openApp(database, options)];
    const all = ids('order', 200);
    for (const [index, id] of all.entries()) await apps[index % 2].save(id);
    await untilEmpty(database);
    expect([apps.flatMap(({ mailed }) => mailed).sort(), logs.error]).toEqual([all.toSorted(), []]);
  });
});
