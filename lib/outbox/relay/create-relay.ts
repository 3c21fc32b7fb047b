import type { OutboxDeps } from '../../jobs/job-queue.js';
import { Queries } from '../table/queries.js';
import type { SetUp } from '../table/set-up.js';
import { DatabaseCalls } from './database-calls.js';
import { Drain } from './draining/drain.js';
import { OwnWork } from './draining/own-work.js';
import { Shutdown } from './draining/shutdown.js';
import { Hints } from './hints.js';
import { Ordering } from './ordering/ordering.js';
import type { RelayContext } from './relay-context.js';
import { Relay } from './relay.js';

/** A relay, and what drives it in `drain()` and in a shutdown. */
export interface RelayParts {
  readonly relay: Relay;
  readonly own: OwnWork;
  readonly drain: Drain;
  readonly shutdown: Shutdown;
}

type SharedWithWriter = Pick<RelayContext, 'database' | 'transitions' | 'logger' | 'appId'> & {
  readonly setUp: SetUp;
};

export function createRelay(shared: SharedWithWriter, deps: OutboxDeps): RelayParts {
  const { database, setUp, logger } = shared;
  const { pollInterval = 1000, lease: leaseMs = 30_000 } = database.options;
  const context: RelayContext = {
    ...shared,
    pollInterval,
    leaseMs,
    queries: new Queries(database),
    ordering: new Ordering(database),
    calls: new DatabaseCalls(database, setUp, logger, leaseMs),
    hints: new Hints(pollInterval),
  };
  const { active } = deps.worker;
  const relay = new Relay(context, deps);
  const own = new OwnWork(context, relay);
  const drain = new Drain(context, relay, own, active);
  return { relay, own, drain, shutdown: new Shutdown(logger, relay, own, active) };
}
