import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A job as the first release stored it. The file must never change. */
export const JOB_V1 = JSON.parse(readFileSync(join(__dirname, '../fixtures/job-v1.json'), 'utf8'));

export class OrderPlacedHook {
  constructor(readonly order: object) {}
}

/** What that job holds. */
export const ORDER = {
  id: 9007199254740993n,
  placedAt: new Date('2026-01-02T03:04:05.678Z'),
  note: undefined,
  customer: 'Zoë',
  discount: NaN,
  lines: new Map([['book', { quantity: 2 }]]),
  tags: new Set(['gift']),
  receipt: Buffer.from([0, 255, 16]),
  extra: { 'a.b': new Date(0), '100%': null, constructor: 'kept', 'c:\\d': 1n },
};
