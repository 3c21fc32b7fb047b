import { ignore } from '../support/eventual.js';
import { tracked } from './client.js';
import { onlyTheEnd, refuse } from './cut-off.js';
import type { OrmTransaction } from './orm.js';

export interface QueryRunner {
  readonly isReleased: boolean;
  isTransactionActive: boolean;
  /** Not public. It is 1 in a transaction, and one more for each savepoint. */
  transactionDepth: number;
  readonly manager: EntityManager;
  connect(): Promise<unknown>;
  query(sql: string, params?: any, isStructured?: any): Promise<any>;
  startTransaction(): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  release(): Promise<void>;
}

export interface EntityManager {
  queryRunner?: QueryRunner;
}

/** `manager.transaction` rolls back even if its savepoint could not be opened, and so ends the one around it. */
export async function inSavepoint(
  runner: QueryRunner,
  work: (manager: EntityManager) => Promise<unknown>,
): Promise<void> {
  await runner.startTransaction();
  try {
    await work(runner.manager);
    await runner.commitTransaction();
  } catch (error) {
    await runner.rollbackTransaction().catch(ignore);
    throw error;
  }
}

/** A runner may serve one transaction after another, and on SQLite one runner serves them all. */
const endedTransactions = new WeakMap<QueryRunner, number>();

function countEnd({ queryRunner }: { queryRunner: QueryRunner }): void {
  const wasSavepoint = queryRunner.isTransactionActive;
  if (wasSavepoint) return;
  endedTransactions.set(queryRunner, (endedTransactions.get(queryRunner) ?? 0) + 1);
}

const END_COUNTER = { afterTransactionCommit: countEnd, afterTransactionRollback: countEnd };

/** The transaction that a runner is in. */
export function followRunner(subscribers: object[], runner: QueryRunner): OrmTransaction {
  // Checked each time, because `initialize()` replaces the list.
  if (!subscribers.includes(END_COUNTER)) subscribers.push(END_COUNTER);
  const endedBefore = endedTransactions.get(runner);
  return tracked(
    () =>
      runner.isReleased ||
      !runner.isTransactionActive ||
      endedTransactions.get(runner) !== endedBefore,
  );
}

/** SQLite's one runner, as the manager of one transaction has it. */
interface Loan {
  readonly runner: QueryRunner;
  readonly transaction: OrmTransaction;
  isCutOff: boolean;
}

const loans = new WeakMap<QueryRunner, Loan>();

export function loanOf(runner: QueryRunner): Loan | undefined {
  return loans.get(runner);
}

/** Gives a manager a view of SQLite's runner, which is never released, that ends with its transaction. */
export function lendRunner(subscribers: object[], manager: EntityManager): void {
  const runner = manager.queryRunner!;
  const loan: Loan = { runner, transaction: followRunner(subscribers, runner), isCutOff: false };
  manager.queryRunner = new Proxy(runner, {
    get(target, key, receiver) {
      // Each statement outside the transaction gives the runner a new manager.
      if (key === 'manager') return manager;
      if (loan.isCutOff && (key === 'query' || key === 'startTransaction')) return refuse;
      return Reflect.get(target, key, receiver);
    },
  });
  loans.set(manager.queryRunner, loan);
}

export function cutOffRunner(runner: QueryRunner): void {
  const loan = loans.get(runner);
  if (loan) loan.isCutOff = true;
  else runner.query = onlyTheEnd(runner) as QueryRunner['query'];
}

/** If SQLite has rolled back by itself, TypeORM's `ROLLBACK` fails, and it stays in the transaction for good. */
export async function leaveLostTransaction(view: QueryRunner): Promise<void> {
  const loan = loans.get(view);
  if (loan?.transaction.state() !== 'open') return;
  // A savepoint that was opened after the loss has begun another.
  await loan.runner.query('ROLLBACK').catch(ignore);
  Object.assign(loan.runner, { isTransactionActive: false, transactionDepth: 0 });
  countEnd({ queryRunner: loan.runner });
}
