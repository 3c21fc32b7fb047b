import type { UnitConnection, UnitOfWork, UnitsOfWork } from '../effects/unit-of-work.js';
import type { Failure } from '../support/eventual.js';
import type { DriverRequest, OpenedTransaction, TransactionDriver } from './driver.js';
import { workNotAwaited } from './errors.js';
import { inUnit } from './in-unit.js';
import type { Scope, Work } from './scope.js';
import type { Opening, Whereabouts } from './whereabouts.js';

/** All in which a transaction differs from a savepoint. */
export interface Plan {
  readonly request: DriverRequest;
  /** The unit that gets its effects. Without one, they take place at its end. */
  readonly parentUnit: UnitOfWork | undefined;
  /** Makes the call when its turn has come. */
  inTurn(call: () => Promise<unknown>): Promise<unknown>;
  scopeFor(opened: OpenedTransaction): Scope;
}

interface Deps {
  readonly driver: TransactionDriver;
  readonly units: UnitsOfWork;
  readonly whereabouts: Whereabouts;
}

type Call = (opened: OpenedTransaction, scope: Scope) => Promise<unknown>;

/** Calls `work` in a transaction or a savepoint, as a unit of work that its runs join. */
export function open(
  { driver, units, whereabouts }: Deps,
  plan: Plan,
  work: Work,
): Promise<unknown> {
  const { place } = whereabouts;
  const { parentUnit } = plan;
  const enclosing = units.current();
  const opening: Opening = { isOver: false };

  return inUnit<Parameters<Call>>(
    units,
    {
      open: (call) =>
        plan.inTurn(() =>
          whereabouts.at({ ...place, opening }, () => callDriver(driver, plan, call)),
        ),
      begin: ({ handle }) => {
        opening.isOver = true;
        const connection =
          opening.connection ?? parentUnit?.connection ?? connectionOf(driver, handle);
        return units.beginTransaction(enclosing, parentUnit, connection);
      },
      suspend: (rollBack) => driver.suspend(rollBack),
    },
    (unit, opened, scope) => {
      whereabouts.assign(unit, scope);
      return whereabouts.at({ run: place.run, scope }, () => scope.perform(opened, work));
    },
  );
}

/** Gives the work's own outcome, whatever the client makes of it. The client may call it again. */
async function callDriver(driver: TransactionDriver, plan: Plan, call: Call): Promise<unknown> {
  let scope: Scope | undefined;
  let outcome: { readonly result: unknown } | Failure | undefined;
  const endAs = (state: 'kept' | 'undone'): void => scope?.endAs(state);
  try {
    await driver.open(async (opened) => {
      endAs('undone');
      scope = plan.scopeFor(opened);
      outcome = undefined;
      try {
        outcome = { result: await call(opened, scope) };
      } catch (error) {
        outcome = { error };
        throw error;
      }
    }, plan.request);
    if (!outcome) throw workNotAwaited();
    // Some clients take an error as the wish to roll back, and resolve.
    if ('error' in outcome) throw outcome.error;
    endAs('kept');
    return outcome.result;
  } catch (error) {
    endAs('undone');
    throw error;
  }
}

/** Call it inside the transaction. Code has left that once the ambient transaction is another. */
function connectionOf(driver: TransactionDriver, handle: unknown): UnitConnection {
  const atStart = driver.ambient();
  return {
    isActive() {
      const ambient = driver.ambient();
      return ambient === atStart || driver.isSameTransaction(ambient, handle);
    },
    suspend: (work) => driver.suspend(work),
  };
}
