import type { HooksLogger } from '../../nest/hooks.logger.js';
import type { Database } from '../table/database.js';
import type { Queries } from '../table/queries.js';
import type { Transitions } from '../table/transitions.js';
import type { DatabaseCalls } from './database-calls.js';
import type { Hints } from './hints.js';
import type { Ordering } from './ordering/ordering.js';

/** What the parts of one app's relay share. */
export interface RelayContext {
  readonly database: Database;
  readonly transitions: Transitions;
  readonly queries: Queries;
  readonly ordering: Ordering;
  readonly calls: DatabaseCalls;
  readonly hints: Hints;
  readonly logger: HooksLogger;
  /** Marks the rows that this app has written. */
  readonly appId: string;
  readonly pollInterval: number;
  readonly leaseMs: number;
}
