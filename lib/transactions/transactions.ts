import type { UnitConnection, UnitOfWork, UnitsOfWork } from '../effects/unit-of-work.js';
import { isTransactionConflict } from '../support/driver-errors.js';
import { HooksError } from '../support/errors.js';
import { sleep } from '../support/timers.js';
import { Turns } from '../support/turns.js';
import type { TransactionDriver } from './driver.js';
import {
  afterRollback,
  needsSecondConnection,
  otherIsolation,
  savepointOf,
  startedLate,
} from './errors.js';
import { ForeignTransactions } from './foreign-transactions.js';
import { open, type Plan } from './open.js';
import type { TransactionOptions } from './options.js';
import { Scope, type Work } from './scope.js';
import { Transaction } from './transaction.js';
import { Whereabouts, type Parent } from './whereabouts.js';

export interface RunRequest extends TransactionOptions {
  /** Milliseconds that the work may take, for an ORM that has a limit of its own. */
  readonly timeout?: number;
}

/** In milliseconds. The pause before an attempt is random, so that rivals do not meet again. */
const LONGEST_PAUSE = 200;

/** Opens an app's transactions and savepoints, and makes a unit of work of each. */
export class Transactions {
  readonly whereabouts: Whereabouts;
  /** For a client that has one transaction at a time. */
  private readonly turns = new Turns();
  /** The one whose turn it is, with its scope once its work has started. */
  private inTurn: { scope?: Scope } | undefined;
  private readonly foreign: ForeignTransactions;

  constructor(
    readonly driver: TransactionDriver,
    readonly units: UnitsOfWork,
    private readonly warn: (message: string) => void,
  ) {
    this.foreign = new ForeignTransactions(warn);
    this.whereabouts = new Whereabouts(driver, units, this.foreign);
  }

  /** Resolves with the result of `work`, once that is committed or has joined its transaction. */
  async run(work: Work, request: RunRequest = {}): Promise<unknown> {
    const { driver, whereabouts } = this;
    if (!request.independent && this.units.isAfterRollback()) {
      throw afterRollback(savepointOf(whereabouts.place.run?.hookName));
    }
    const parent = whereabouts.parent();
    if (parent && !request.independent) return open(this, this.savepoint(parent, request), work);

    const { scope } = whereabouts.place;
    const isInsideAnother = parent !== undefined || scope?.holder !== undefined;
    const isSerial = await driver.isSerial();
    if (isSerial && isInsideAnother) throw needsSecondConnection();
    const attempts = (): Promise<unknown> => this.makeAttempts(work, request, isSerial);
    if (!isInsideAnother) return attempts();
    // What follows its commit must not fall into the transaction around it.
    return whereabouts.at({}, () => driver.suspend(attempts));
  }

  /**
   * Called by `withHooks` before it opens a transaction. If that is the one of a `hooks.transaction`,
   * it is a unit already.
   */
  isOpening(connection: UnitConnection): boolean {
    const { opening } = this.whereabouts.place;
    if (!opening || opening.isOver) return false;
    opening.connection = connection;
    return true;
  }

  /** On a client that has one transaction at a time: how far one has got that the caller is not in. */
  transactionBeside(): 'opening' | 'open' | undefined {
    if (!this.inTurn) return undefined;
    const { scope } = this.inTurn;
    if (!scope) return 'opening';
    return scope.transaction === this.whereabouts.place.scope?.transaction ? undefined : 'open';
  }

  private takeTurn(call: () => Promise<unknown>): Promise<unknown> {
    return this.turns.take(() => {
      this.inTurn = {};
      return call().finally(() => (this.inTurn = undefined));
    });
  }

  private async makeAttempts(work: Work, request: RunRequest, isSerial: boolean): Promise<unknown> {
    const { attempts = 1, isolation, options, timeout } = request;
    let isCommitted = false;
    const plan: Plan = {
      request: { isolation, options, timeout },
      parentUnit: undefined,
      inTurn: async (call) => {
        const result = await (isSerial ? this.takeTurn(call) : call());
        isCommitted = true;
        return result;
      },
      scopeFor: (opened) => {
        const scope = new Scope(new Transaction({ kind: 'own', isolation, opened }), undefined);
        if (isSerial) this.inTurn = { scope };
        return scope;
      },
    };
    for (let attempt = 1; ; attempt++) {
      try {
        return await open(this, plan, work);
      } catch (error) {
        if (isCommitted || attempt >= attempts || !isWorthAnotherAttempt(error)) throw error;
        await sleep(Math.random() * Math.min(2 ** (attempt + 1), LONGEST_PAUSE));
      }
    }
  }

  private savepoint(parent: Parent, { isolation }: RunRequest): Plan {
    const { run: opener } = this.whereabouts.place;
    const outer = parent.kind === 'own' ? parent.scope : undefined;
    const given = parent.kind === 'given' ? parent.handle : undefined;
    const transaction = outer?.transaction ?? new Transaction({ kind: 'foreign', given });
    const { origin } = transaction;
    if (isolation && !(origin.kind === 'own' && origin.isolation === isolation)) {
      throw otherIsolation();
    }
    if (outer && outer.state !== 'open') throw startedLate(savepointOf(opener?.hookName));

    const parentUnit = outer ? this.units.current() : this.unitAroundForeign();
    const scope = new Scope(transaction, outer);
    return {
      request: { parent: parent.handle },
      parentUnit,
      inTurn: (call) =>
        outer
          ? outer.inTurn(scope, opener?.hookName, () =>
              transaction.overlaps.inSavepoint(scope, opener, call),
            )
          : this.foreign.inSavepoint(parent.handle, scope, opener, call),
      scopeFor: () => scope,
    };
  }

  private unitAroundForeign(): UnitOfWork | undefined {
    const unit = this.whereabouts.unitAroundForeign();
    if (unit) return unit;
    this.warn(
      '`hooks.transaction` is a savepoint of a transaction that something else has opened, and no ' +
        'unit of work is around that. So its rollbacks and after-commit actions cannot follow the ' +
        'commit. Open the outer transaction with `hooks.transaction` too, or put it inside `unitOfWork`.',
    );
    return undefined;
  }
}

/** After a hidden end, or with work left running, some of the statements may have been committed. */
function isWorthAnotherAttempt(error: unknown): boolean {
  const code = error instanceof HooksError ? error.code : undefined;
  if (code === 'HOOKS_NOT_COMMITTED' || code === 'HOOKS_ABANDONED') return false;
  return isTransactionConflict(error);
}
