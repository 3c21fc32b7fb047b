import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { outboxSchema, outboxUpgrade } from 'nest-hooks/outbox';
import { logs } from '../support/app';
import { raise, until } from '../support/async';
import { createDatabase, DIALECTS, type Database } from './support/database';
import { openApp, rowsOf, untilEmpty } from './support/outbox-app';
import { pause } from './support/pause';
import { loadPreviousRelease, openOldApp, RELEASES } from './support/previous-release';
import { ids } from './support/shop';

const SET_UPS = DIALECTS.flatMap((dialect) =>
  RELEASES.map((release) => [release, dialect] as const),
);

it.each(SET_UPS)('`outboxSchema` is as in %s, on %s', (release, dialect) => {
  const previous = loadPreviousRelease(release);
  expect(outboxSchema(dialect, 'a.b')).toBe(previous.outboxSchema(dialect, 'a.b'));
});

describe.each(SET_UPS)('beside the release %s, on %s', (release, dialect) => {
  let database: Database;
  beforeEach(async () => void (database = await createDatabase(dialect)));

  it('its failed, delayed and abandoned rows all run here', async () => {
    const mail = { delay: ({ id }) => (id === 'delayed' ? 500 : 0) };
    const old = await openOldApp(release, database, {
      mail,
      handle: raise,
      outbox: { lease: 1000 },
    });
    await old.save('failed');
    await until(async () => (await rowsOf(database))[0].failure);
    await old.save('delayed');
    old.state.isCutOff = true;
    await old.save('abandoned');
    await old.app.close();

    // The deploy that upgrades the table also makes the action ordered.
    for (const statement of outboxUpgrade(dialect)) await database.query(statement);
    const { outbox, mailed } = await openApp(database, { mail: { ordered: { key: () => 'key' } } });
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
    const old = await openOldApp(release, database, { mail });
    await untilEmpty(database);
    expect(old.mailed.toSorted()).toEqual(['delayed', 'edit 2']);
    expect(Date.now() - before).toBeGreaterThanOrEqual(500);
  });

  it('both releases work one table at the same time, each job once', async () => {
    const options = { handle: () => pause(5) };
    const apps = [await openApp(database, options), await openOldApp(release, database, options)];
    const all = ids('order', 100);
    for (const [index, id] of all.entries()) await apps[index % 2].save(id);
    await untilEmpty(database);
    expect([apps.flatMap(({ mailed }) => mailed).sort(), logs.error]).toEqual([all.toSorted(), []]);
  });

  it('the way back leaves no ordered job behind', async () => {
    const { app, save, hooks } = await openApp(database, {
      mail: { ordered: { key: () => 'key' }, delay: ({ id }) => (id === 'later' ? 60_000 : 0) },
      handle: () => raise(new Error('no')),
    });
    for (const id of ['failed', 'blocked 1', 'blocked 2', 'later']) await save(id);
    await hooks.drain();
    await app.close();

    const old = await openOldApp(release, database);
    await old.save('new');
    await until(async () => old.mailed.length > 0 && (await database.rows()) === 4);
    expect(old.mailed).toEqual(['new']);
    await database.query(readFileSync(join(__dirname, 'recipes/unblock-rows.sql'), 'utf8'));
    await until(async () => (await database.rows()) === 2);
    expect([old.mailed.toSorted(), logs.error]).toEqual([['blocked 1', 'blocked 2', 'new'], []]);
  });
});
