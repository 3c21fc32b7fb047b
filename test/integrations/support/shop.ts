import { Global } from '@nestjs/common';
import { action, boot, job, moduleOf } from '../../support/app';
import { until } from '../../support/async';
import type { BackEnd } from './back-ends';
import type { Database } from './database';

export class OrderPlacedHook {
  constructor(readonly id: string) {}
}

/** A global module with one provider, as an ORM's own module is. */
export function providing(provide: unknown, useValue: unknown) {
  const module = moduleOf('DatabaseModule', {
    providers: [{ provide, useValue }],
    exports: [provide],
  });
  Global()(module);
  return module;
}

export interface ShopOptions {
  database: Database;
  backEnd: BackEnd;
  imports: unknown[];
  providers?: unknown[];
  hasOutbox?: boolean;
}

/** An app that holds stock for each order inline, and defers its mail. */
export async function openShop(options: ShopOptions) {
  const { database, backEnd, imports, providers = [], hasOutbox = true } = options;
  const mailed: string[] = [];
  const released: string[] = [];
  const on = [OrderPlacedHook];

  const stock = action('stock', { on }, ({ id }, { onRollback }) => {
    onRollback(() => void released.push(id));
  });
  const mail = job('mail', { on }, async ({ id }) => {
    const found = await database.query(`SELECT id FROM orders WHERE id = '${id}'`);
    mailed.push(found.length === 1 ? id : `${id}, which is not committed`);
  });
  const started = await boot([stock, mail, ...providers], {}, [...imports, ...backEnd.imports()]);

  /** Waits until no job is left anywhere. */
  async function settled() {
    await started.hooks.drain();
    if (hasOutbox) await until(async () => (await database.rows()) === 0);
    await until(() => backEnd.isIdle());
    await started.hooks.drain();
  }

  return {
    ...started,
    mailed,
    released,
    settled,
    /** What has come of the orders, once no job is left. Rollbacks are in the order played. */
    async outcome() {
      await settled();
      return { orders: await database.orders(), mailed: mailed.toSorted(), released };
    },
  };
}

/** The outcome in which these orders were committed and mailed, and those were undone. */
export function outcome(committed: string[], released: string[] = []) {
  return { orders: committed.toSorted(), mailed: committed.toSorted(), released };
}

/** `count` ids that start with `prefix`. */
export function ids(prefix: string, count: number) {
  return Array.from({ length: count }, (_, index) => `${prefix}-${index}`);
}
