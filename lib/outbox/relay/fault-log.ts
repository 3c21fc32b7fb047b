import type { HooksLogger } from '../../nest/hooks.logger.js';

const REPEAT_AFTER = 60_000;
const LONGEST_SILENT_WAIT = 30_000;

/** Logs an outage once a minute, its end, and a wait that does not end. */
export class FaultLog {
  private loggedAt: number | undefined;
  private warnedAt = -Infinity;
  private waitTimer: NodeJS.Timeout | undefined;

  constructor(private readonly logger: HooksLogger) {}

  failed(error: unknown): void {
    if (performance.now() - (this.loggedAt ?? -Infinity) < REPEAT_AFTER) return;
    this.loggedAt = performance.now();
    this.logger.error('The outbox relay has failed, and will try again', error);
  }

  unanswered(deadline: number): void {
    if (performance.now() - this.warnedAt < REPEAT_AFTER) return;
    this.warnedAt = performance.now();
    this.logger.warn(
      `The outbox relay has waited ${deadline} ms for its database, and will try again. Look for a ` +
        'long transaction, a full pool or a connection that has no timeout.',
    );
  }

  /** A transaction is in the relay's way. It does nothing if the relay is waiting already. */
  beginWait(): void {
    this.waitTimer ??= setTimeout(() => {
      this.logger.warn(
        `The outbox relay has waited ${LONGEST_SILENT_WAIT} ms for its database, and starts no job ` +
          'meanwhile. Look for a long transaction.',
      );
    }, LONGEST_SILENT_WAIT).unref();
  }

  endWait(): void {
    clearTimeout(this.waitTimer);
    this.waitTimer = undefined;
  }

  recovered(): void {
    if (this.loggedAt === undefined) return;
    this.loggedAt = undefined;
    this.logger.log('The outbox relay works again.');
  }
}
