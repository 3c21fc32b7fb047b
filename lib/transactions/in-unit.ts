import type { UnitOfWork, UnitsOfWork } from '../effects/unit-of-work.js';
import { HooksError } from '../support/errors.js';
import type { Failure } from '../support/eventual.js';

/** A way to open one transaction or savepoint. */
export interface Opener<Args extends unknown[]> {
  /** Has the client call the work in it, perhaps more than once. It settles after the commit. */
  open(work: (...args: Args) => Promise<unknown>): Promise<unknown>;
  /** Makes the unit of one call of the work. */
  begin(...args: Args): UnitOfWork;
  /** Calls `work` outside the transaction. */
  suspend(work: () => Promise<void>): Promise<unknown>;
}

/**
 * Makes a unit of work of a transaction. Each call of the work is a unit of its own, which stays open
 * until the commit has an outcome. So its effects take place once the connection is free again.
 */
export async function inUnit<Args extends unknown[]>(
  units: UnitsOfWork,
  opener: Opener<Args>,
  work: (unit: UnitOfWork, ...args: Args) => Promise<unknown>,
): Promise<unknown> {
  let latest: UnitOfWork | undefined;
  let workFailure: Failure | undefined;

  const call = async (...args: Args): Promise<unknown> => {
    const previous = latest;
    if (previous) {
      const { error } = workFailure ?? { error: runningAgain() };
      await opener.suspend(async () => units.fail(previous, error));
    }
    workFailure = undefined;
    const unit = opener.begin(...args);
    latest = unit;
    try {
      return await units.within(unit, () => work(unit, ...args));
    } catch (error) {
      workFailure = { error };
      throw error;
    }
  };

  let result: unknown;
  try {
    result = await opener.open(call);
  } catch (error) {
    if (latest) await units.fail(latest, error);
    throw error;
  }
  return latest ? units.succeed(latest, result) : result;
}

function runningAgain(): HooksError {
  return new HooksError(
    'HOOKS_ABANDONED',
    'The transaction was not committed, and the adapter is running it again.',
  );
}
