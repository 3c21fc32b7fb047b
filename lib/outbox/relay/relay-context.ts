import type { HooksLogger } from '../../nest/hooks.logger.js';
import type { Database } from '../table/database.js';
import type { Queries } from '../table/queries.js';
import type { SetUp } from '../table/set-up.js';
import type { Transitions } from '../table/transitions.js';

/** What the parts of one app's relay share. */
export interface RelayContext {
  readonly database: Database;
  readonly setUp: SetUp;
  readonly transitions: Transitions;
  readonly queries: Queries;
  readonly logger: HooksLogger;
  /** Marks the rows that this app has written. */
  readonly appId: string;
  readonly pollInterval: number;
  readonly leaseMs: number;
}
