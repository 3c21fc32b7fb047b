// The kinds of statement that a fault can wait for.
import type { Transaction } from './faulty-client';
import type { FaultPlan } from './plan';

type Target = (sql: string, transaction: Transaction | undefined) => boolean;

export function isWrite(sql: string) {
  return /INSERT INTO \S*outbox/.test(sql);
}

export const TARGETS: Record<FaultPlan['target'], Target> = {
  any: () => true,
  write: isWrite,
  commit: (sql) => sql === 'COMMIT',
  // The writer looks its rows up by `id` alone.
  relay: (sql, transaction) =>
    !transaction &&
    /outbox/.test(sql) &&
    !isWrite(sql) &&
    !/^SELECT id FROM \S+ WHERE id IN/.test(sql),
  claim: (sql) => /SET crashes/.test(sql),
  keys: (sql) => /debounce_key IN/.test(sql),
  order: (sql) => /order_key (IN|=|>)/.test(sql),
  update: (sql) => sql.startsWith('UPDATE'),
  delete: (sql) => /DELETE/.test(sql),
  "job's delete": (sql, transaction) =>
    transaction?.opener === 'job' && /outbox.* WHERE id = /s.test(sql),
  "job's commit": (sql, transaction) => transaction?.opener === 'job' && sql === 'COMMIT',
};
