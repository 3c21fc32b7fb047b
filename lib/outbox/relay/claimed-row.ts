import { textOf, type Row } from '../table/session.js';
import type { Lease } from './lease.js';

/**
 * A row whose job may start. Like `Lease`, it is no object literal: under a backlog V8 would make
 * those in its old heap, where each would keep its row alive until a full collection.
 */
export class ClaimedRow {
  readonly bytes: number;

  constructor(
    readonly lease: Lease,
    readonly row: Row,
    /** It is released if it has not started by then, on the clock of `performance.now()`. */
    readonly startBy: number,
  ) {
    this.bytes = Buffer.byteLength(textOf(row.job));
  }
}
