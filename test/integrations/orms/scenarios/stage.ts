import { TransactionHost } from '@nestjs-cls/transactional';
import { HooksModule } from 'nest-hooks';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { settlesWithin } from '../../../../lib/support/eventual';
import { action, compile, job, logs } from '../../../support/app';
import { until } from '../../../support/async';
import { createDatabase } from '../../support/database';
import { OrderPlacedHook, providing } from '../../support/shop';
import type { Kit } from '../kits/kit';
import { CLIENT, connect, transactionsOn } from '../orm-shop';

export interface SetUp {
  hasOutbox: boolean;
  hasHost: boolean;
}

/** Its one action calls `work`. */
class ErrandHook {
  constructor(readonly work: (context) => unknown) {}
}

/** An app and a database that serve one scenario after another. */
export async function openStage(kit: Kit, { hasOutbox, hasHost }: SetUp) {
  const database = await createDatabase(kit.dialect);
  const { orm } = await connect({ ...kit, connect: kit.connectPlain ?? kit.connect }, database);
  const seen = { mailed: [] as string[], confirmed: [] as string[], released: [] as string[] };
  const on = [OrderPlacedHook];
  const providers = [
    action('stock', { on }, ({ id }, { onRollback }) => {
      onRollback(() => void seen.released.push(id));
    }),
    action('confirm', { on, afterCommit: true }, ({ id }) => void seen.confirmed.push(id)),
    job('mail', { on }, ({ id }) => void seen.mailed.push(id)),
    action('errand', { on: [ErrandHook] }, ({ work }, context) => work(context).then(() => {})),
  ];
  const inject = [hasHost ? TransactionHost : CLIENT];
  const imports = [
    providing(CLIENT, orm.client),
    HooksModule.forRootAsync({
      inject,
      useFactory: (client) => (hasOutbox ? {} : { database: kit.from(client) }),
    }),
  ];
  const useFactory = (client) => kit.from(client);
  if (hasOutbox) imports.push(HooksOutboxModule.forRootAsync({ inject, useFactory }));
  if (hasHost) imports.push(transactionsOn(orm));
  const { app, hooks } = await compile({ imports, providers });
  await app.init();

  const insert = (handle, id: string) => orm.send(handle, `INSERT INTO orders VALUES ('${id}')`);
  const run = (id: string, transaction?) => hooks.runHook(new OrderPlacedHook(id), { transaction });

  return {
    kit,
    hasOutbox,
    database,
    orm,
    hooks,
    host: hasHost ? app.get(TransactionHost) : undefined,
    insert,
    run,
    place: (tx, id: string) => insert(tx, id).then(() => run(id)),
    /** Calls `work` as an inline action. */
    inAction: (work: (context) => Promise<unknown>, transaction?) =>
      hooks.runHook(new ErrandHook(work), { transaction }),
    /** Checks that just these orders were kept and had their effects, and that those were undone. */
    async expectOutcome(this: void, kept: string[], released: string[] = []) {
      await hooks.drain();
      if (hasOutbox) await until(async () => (await database.rows()) === 0);
      const orders = kept.toSorted();
      expect({
        orders: await database.orders(),
        mailed: seen.mailed.toSorted(),
        confirmed: seen.confirmed.toSorted(),
        released: seen.released.toSorted(),
        warnings: logs.warn,
      }).toEqual({
        orders,
        mailed: orders,
        confirmed: orders,
        released: released.toSorted(),
        warnings: [],
      });
    },
    async clear() {
      await hooks.drain();
      await database.query('DELETE FROM orders');
      for (const list of [...Object.values(seen), logs.warn]) list.length = 0;
    },
  };
}

export type Stage = Awaited<ReturnType<typeof openStage>>;

export interface Scenario {
  name: string;
  /** Absent if it is for every stage. */
  isFor?(this: void, stage: Stage): unknown;
  play(stage: Stage): Promise<void>;
}

const LONGEST_SCENARIO = 30_000;

/** Plays each scenario that is for this stage. It gives the failures, each under its scenario's name. */
export async function failuresOf(stage: Stage, scenarios: Scenario[]) {
  const failures: string[] = [];
  const chosen = scenarios.filter(({ isFor = () => true }) => isFor(stage));
  expect(chosen).not.toEqual([]);
  for (const scenario of chosen) {
    const playing = scenario
      .play(stage)
      .catch((error) => failures.push(`${scenario.name}: ${error.stack}`));
    const hasEnded = await settlesWithin(playing, LONGEST_SCENARIO);
    if (!hasEnded) return [...failures, `${scenario.name}: it hangs`];
    await stage.clear();
  }
  return failures;
}
