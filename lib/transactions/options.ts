import { aBoolean, aCount, rule, type Rules } from '../support/check-options.js';
import type { Isolation } from './driver.js';

/**
 * Declare `transaction` on this interface to type the handle of `hooks.transaction`, and
 * `context.transaction`:
 *
 * ```ts
 * declare module 'nest-hooks' {
 *   interface HooksTypes {
 *     transaction: EntityManager;
 *   }
 * }
 * ```
 */
// oxlint-disable-next-line typescript/no-empty-object-type
export interface HooksTypes {}

/** The ORM's handle of a transaction. It is `any` until the app declares it in `HooksTypes`. */
export type TransactionHandle = HooksTypes extends { transaction: infer Handle } ? Handle : any;

/** The options of `HooksService.transaction`. */
export interface TransactionOptions {
  /** By default the database's own level. A savepoint cannot have another than its transaction. */
  isolation?: Isolation;
  /** How often the work is run, if it ends in a deadlock or a serialisation failure. Default 1. */
  attempts?: number;
  /** Makes it a transaction of its own, also inside another. By default it is a savepoint there. */
  independent?: boolean;
  /** Goes to the ORM as it is, such as Prisma's `{ timeout }`. */
  options?: unknown;
}

const ISOLATIONS: readonly unknown[] = ['read committed', 'repeatable read', 'serializable'];

export const TRANSACTION_RULES: Rules<TransactionOptions> = {
  isolation: rule("'read committed', 'repeatable read' or 'serializable'", (value) =>
    ISOLATIONS.includes(value),
  ),
  attempts: aCount,
  independent: aBoolean,
  options: rule('anything', () => true),
};
