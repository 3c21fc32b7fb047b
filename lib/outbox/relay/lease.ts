import type { HooksError } from '../../support/errors.js';
import { optionalText, textOf, type Row } from '../table/session.js';
import type { Released } from '../table/transitions.js';

/** A row that this app has claimed. It is kept until the job's outcome is in the table. */
export class Lease implements Released {
  readonly id: string;
  readonly debounceKey: string | undefined;
  readonly orderKey: string | undefined;
  readonly dueAt: number;
  readonly crashes: number;
  /**
   * Once its job has `ended`, a lease still matters: if it runs out, the job runs again. Nothing is at
   * stake for one that is `claimed` and not yet started, or `spent`.
   */
  state: 'claimed' | 'running' | 'ended' | 'spent' | 'lost' = 'claimed';
  /** Set on the last row of a large claim. Until that claim's rows are saved, they leave the next no room. */
  isLastOfMany = false;
  /** Whether its job has an outcome. */
  hasOutcome = false;
  /** Set if this app has claimed the row again since then. So that outcome is in the table, or too late. */
  isSuperseded = false;
  /** Aborts the job. */
  onLoss: ((reason: HooksError) => void) | undefined = undefined;

  constructor(
    row: Row,
    /** As the column `action` has it. */
    readonly action: string,
    public owner: string,
    /** On the clock of `performance.now()`, and never later than the table says. */
    public expiresAt: number,
    /** Not for a `transactional` job, whose transaction would collide with a renewal. */
    readonly isRenewed: boolean,
  ) {
    this.id = textOf(row.id);
    this.debounceKey = optionalText(row.debounce_key);
    this.orderKey = optionalText(row.order_key);
    this.dueAt = Number(row.due_at);
    this.crashes = Number(row.crashes);
  }
}
