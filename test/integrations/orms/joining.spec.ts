// Each ORM, set up correctly: jobs follow the commit, and nothing is warned of.
import { Propagation, TransactionHost } from '@nestjs-cls/transactional';
import { HooksOutbox } from 'nest-hooks/outbox';
import { job, logs } from '../../support/app';
import { failureOf, raise, until } from '../../support/async';
import { createDatabase } from '../support/database';
import { ids, outcome } from '../support/shop';
import { kits } from './kits';
import { connect, openOrmShop } from './orm-shop';

const declined = new Error('declined');
const decline = () => raise(declined);

const MARKS = `? ?? \\? $1 $2 $$ $name :name @name ' '' " \` \\ \\' %s -- /* ;`;
const AWKWARD = [`${MARKS} 😀\n\u0000`, '2026-01-02T03:04:05.000Z', '{"a":1}', '007'];

class NoteHook {
  constructor(readonly text: string) {}
}

function expectNoComplaint() {
  expect([...logs.warn, ...logs.error]).toEqual([]);
}

afterEach(expectNoComplaint);

describe.each(kits())('%s', (_name, kit) => {
  it('follows a transaction by hand, and its savepoints', async () => {
    const shop = await openOrmShop(kit, { outbox: { requireTransaction: true } });
    const { orm, hooks, inTransaction, place } = shop;
    const inSavepoint = (tx, work) => hooks.unitOfWork(() => orm.savepoint(tx, work));

    await inTransaction((tx) => place(tx, 'committed'));
    const failed = inTransaction((tx) => place(tx, 'rolled back').then(decline));
    expect(await failureOf(failed)).toBe(declined);
    await inTransaction(async (tx) => {
      await inSavepoint(tx, (inner) => place(inner, 'released'));
      await failureOf(inSavepoint(tx, (inner) => place(inner, 'undone').then(decline)));
      // The hook comes first, when the transaction has nothing of its own to show.
      await shop.run('after', tx);
      await shop.insert(tx, 'after');
    });

    expect(await shop.outcome()).toEqual(
      outcome(['committed', 'released', 'after'], ['rolled back', 'undone']),
    );
  });

  it('writes in the transaction, with each of its handles and no unit to help', async () => {
    const shop = await openOrmShop(kit);
    const placeWithEach = async (tx, prefix: string) => {
      const handles = [tx, ...(shop.orm.otherHandles?.(tx) ?? [])];
      const placed = ids(prefix, handles.length);
      for (const [at, id] of placed.entries()) {
        await shop.run(id, handles[at]);
        await shop.insert(tx, id);
      }
      expect(await shop.database.rows()).toBe(0);
      return placed;
    };

    const failed = shop.orm.transaction((tx) => placeWithEach(tx, 'lost').then(decline));
    expect(await failureOf(failed)).toBe(declined);
    const kept = await shop.orm.transaction((tx) => placeWithEach(tx, 'kept'));

    expect(await shop.outcome()).toEqual(outcome(kept as string[]));
    expect(logs.warn.splice(0)).toEqual([expect.stringContaining('its rollbacks are not called')]);
  });

  it('follows a `TransactionHost`, and keeps overlapping requests apart', async () => {
    const shop = await openOrmShop(kit, { hasHost: true, outbox: { requireTransaction: true } });
    const host = shop.app.get(TransactionHost);
    const place = (id: string) => shop.insert(host.tx, id).then(() => shop.run(id));
    const request = (id: string, isDeclined: boolean) =>
      host.withTransaction(async () => {
        await place(id);
        const nested = () => place(`${id} nested`).then(decline);
        expect(await failureOf(host.withTransaction(Propagation.Nested, nested))).toBe(declined);
        if (isDeclined) decline();
      });

    const [kept, lost] = [ids('kept', 4), ids('lost', 4)];
    const requests = kept.flatMap((id, at) => [
      () => request(id, false),
      async () => expect(await failureOf(request(lost[at], true))).toBe(declined),
    ]);
    if (kit.isSerial) for (const start of requests) await start();
    else await Promise.all(requests.map((start) => start()));

    const { released, ...saved } = await shop.outcome();
    expect(saved).toEqual({ orders: kept, mailed: kept });
    const nested = [...kept, ...lost].map((id) => `${id} nested`);
    expect(released.toSorted()).toEqual([...lost, ...nested].sort());
  });

  it('carries any text, and is operated in plain numbers', async () => {
    const action = `note ? $1 '`;
    const seen: string[] = [];
    let isBroken = true;
    const note = job(action, { on: [NoteHook] }, ({ text }) => {
      if (isBroken) throw new Error(MARKS);
      seen.push(text);
    });
    const shop = await openOrmShop(kit, { providers: [note] });
    const outbox = shop.app.get(HooksOutbox);

    await shop.inTransaction(async (transaction) => {
      for (const text of [...AWKWARD, 'purged']) {
        await shop.hooks.runHook(new NoteHook(text), { transaction });
      }
    });
    await until(async () => (await outbox.stats()).failed === 5);
    expect(await outbox.stats()).toEqual({
      waiting: 0,
      blocked: 0,
      delayed: 0,
      running: 0,
      failed: 5,
      lagMs: 0,
    });
    const failed = await outbox.failed({ action, limit: 10 });
    expect(failed[0]).toEqual({
      id: expect.any(String),
      action,
      failure: expect.stringContaining(MARKS),
    });
    expect(await outbox.failed({ after: failed[3].id })).toEqual([failed[4]]);

    isBroken = false;
    expect(await outbox.purge({ id: failed[4].id })).toBe(1);
    expect(await outbox.retry({ action })).toBe(4);
    await shop.settled();
    expect(seen.toSorted()).toEqual(AWKWARD.toSorted());
    logs.error.length = 0;
  });

  it('leaves quoted text and parameters as they are', async () => {
    const { query } = kit.from((await connect(kit)).orm.client);
    const [first, second, third] =
      kit.dialect === 'postgres' ? ['$1::text', '$2::bigint', '$3::text'] : ['?', '?', '?'];
    const column = `a?b$1 $2 :c 'd`;
    const mark = kit.dialect === 'mysql' ? '`' : '"';
    const text = `${MARKS} 😀\n`;

    const [row] = await query(
      `SELECT '? $1 $$ "''' AS ${mark}${column}${mark}, ${first} AS sent_text, ` +
        `${second} + 1 AS big, ${third} AS nothing_sent`,
      [text, 2 ** 45, null],
    );

    expect({ ...row, big: Number(row.big) }).toEqual({
      [column]: `? $1 $$ "'`,
      sent_text: text,
      big: 2 ** 45 + 1,
      nothing_sent: null,
    });
    expect(await query(`SELECT 'a?b $1' AS alone`, [])).toEqual([{ alone: 'a?b $1' }]);
    const last = kit.dialect === 'postgres' ? '$1' : '?';
    expect(await query(`SELECT 'a' AS found WHERE 'a' = ${last}`, ['a'])).toEqual([{ found: 'a' }]);
  });
});

it.each(kits((kit) => kit.hasAmbient))('%s follows its ambient transaction', async (_name, kit) => {
  const shop = await openOrmShop(kit, { outbox: { requireTransaction: true } });
  const { orm, hooks } = shop;
  const place = (id: string) => shop.insert(orm.client, id).then(() => shop.run(id));

  await hooks.unitOfWork(() => orm.ambient!(() => place('committed')));
  await failureOf(hooks.unitOfWork(() => orm.ambient!(() => place('rolled back').then(decline))));
  await failureOf(orm.ambient!(() => place('in no unit').then(decline)));

  expect(await shop.outcome()).toEqual(outcome(['committed'], ['rolled back']));
});

const replicated = kits((kit) => kit.hasReplicas && kit.dialect !== 'sqlite');

it.each(replicated)('%s sends nothing to a replica', async (_name, kit) => {
  // This one replicates nothing, so any statement about the outbox would fail on it.
  const replica = await createDatabase(kit.dialect);
  const shop = await openOrmShop(kit, { replica });

  await shop.inTransaction((tx) => shop.place(tx, 'in a transaction'));
  await shop.insert(shop.orm.client, 'in none');
  await shop.run('in none');

  expect(await shop.outcome()).toEqual(outcome(['in a transaction', 'in none']));
  await expect(replica.rows()).rejects.toThrow('nest_hooks_outbox');
});
