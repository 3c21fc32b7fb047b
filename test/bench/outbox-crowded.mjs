// How soon a lone job starts, and `drain()` ends, beside rows that the app cannot take.
import { setTimeout } from 'node:timers/promises';
import { HookAction } from 'nest-hooks';
import { fromTypeOrm } from 'nest-hooks/outbox';
import { makeModel, OrderPlacedHook, quantile, startShop } from './outbox-shop.mjs';

const CROWD = Number(process.env.CROWD ?? 500_000);
const SAMPLES = Number(process.env.SAMPLES ?? 100);
const WARM_UP = 20;

/** An app on a table of its own. With `hasExports`, its queue `exports` is full for good. */
async function openShop(db, table, hasExports) {
  let endExports;
  const exportsEnded = new Promise((resolve) => (endExports = resolve));
  class Export {
    handle() {
      return exportsEnded;
    }
  }
  class ExportHook {}
  HookAction(ExportHook, { name: 'export', defer: true, queue: 'exports' })(Export);
  let onJob;
  const { app, hooks } = await startShop(
    { ...fromTypeOrm(db), table },
    () => onJob(performance.now()),
    {
      providers: hasExports ? [Export] : [],
      queues: { exports: { concurrency: 2 } },
    },
  );
  return {
    async timeJob() {
      const started = new Promise((resolve) => (onJob = resolve));
      let commitSentAt;
      const save = async (transaction) => {
        await hooks.runHook(new OrderPlacedHook(0), { transaction });
        commitSentAt = performance.now();
      };
      // Not `hooks.transaction`, whose lone job would need no claim.
      await hooks.unitOfWork(() => db.transaction(save));
      return (await started) - commitSentAt;
    },
    async timeDrain() {
      const startedAt = performance.now();
      await hooks.drain();
      return performance.now() - startedAt;
    },
    close: () => Promise.all([app.close(), setTimeout(100).then(endExports)]),
  };
}

/** The two apps take turns, so that both meet the same load. */
async function compare(db, hasExports) {
  const shops = [
    await openShop(db, 'empty_outbox', hasExports),
    await openShop(db, 'crowded_outbox', hasExports),
  ];
  const times = [[], []];
  for (let sample = -WARM_UP; sample < SAMPLES; sample++) {
    for (const [at, shop] of shops.entries()) {
      await setTimeout(20);
      const time = await shop.timeJob();
      if (sample >= 0) times[at].push(time);
    }
  }
  // With exports, it would wait for those.
  const drains = [];
  for (let count = 0; count < 5 && !hasExports; count++) drains.push(await shops[1].timeDrain());
  for (const shop of shops) await shop.close();
  const [empty, crowded] = times.map((values) => quantile(values, 0.5));
  return {
    'empty table, ms': Number(empty.toFixed(2)),
    [`behind ${CROWD} due rows, ms`]: Number(crowded.toFixed(2)),
    ratio: Number((crowded / empty).toFixed(2)),
    ...(!hasExports && { 'drain(), ms': Number(quantile(drains, 0.5).toFixed(1)) }),
  };
}

export async function measureCrowded(db) {
  const copy = await makeModel({ ...fromTypeOrm(db), table: 'crowded_outbox' });
  const job = `REPLACE(REPLACE(job, '"mail"', '"export"'), 'OrderPlacedHook', 'ExportHook')`;
  await copy(CROWD, { action: "'export'", queue: "'exports'", job });
  await db.query(
    db.options.type === 'postgres' ? 'ANALYZE crowded_outbox' : 'ANALYZE TABLE crowded_outbox',
  );
  return {
    'of a full queue': await compare(db, true),
    'of another service': await compare(db, false),
  };
}
