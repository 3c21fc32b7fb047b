import type { HooksLogger } from '../../nest/hooks.logger.js';

const REPEAT_AFTER = 60_000;

/** Logs an outage once a minute, and its end. */
export class FaultLog {
  private loggedAt: number | undefined;

  constructor(private readonly logger: HooksLogger) {}

  failed(error: unknown): void {
    if (performance.now() - (this.loggedAt ?? -Infinity) < REPEAT_AFTER) return;
    this.loggedAt = performance.now();
    this.logger.error('The outbox relay has failed, and will try again', error);
  }

  recovered(): void {
    if (this.loggedAt === undefined) return;
    this.loggedAt = undefined;
    this.logger.log('The outbox relay works again.');
  }
}
