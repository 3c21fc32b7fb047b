import { HooksLogger } from '../../nest/hooks.logger.js';
import { describeRedisError } from './redis-errors.js';

const MAX_LINES_PER_OUTAGE = 3;
const MAX_LINES_PER_MINUTE = 20;
const MINUTE = 60_000;

/** Keeps the log short: every client of a server that is down says so several times a second. */
export class ConnectionLog {
  private readonly logger = new HooksLogger();
  private readonly loggedInOutage = new Set<string>();
  private readonly loggedThisMinute = new Set<string>();
  private minuteEndsAt = 0;

  /** An error while Redis is out of reach. */
  outage(error: unknown): void {
    this.logOnce(error, this.loggedInOutage, MAX_LINES_PER_OUTAGE);
  }

  /** Redis has accepted a connection. */
  connected(): void {
    if (this.loggedInOutage.size === 0) return;
    this.loggedInOutage.clear();
    this.logger.log('BullMQ: the connection to Redis is back.');
  }

  /** An error while Redis is connected, such as a command that it refuses. */
  fault(error: unknown): void {
    const now = performance.now();
    if (now >= this.minuteEndsAt) {
      this.loggedThisMinute.clear();
      this.minuteEndsAt = now + MINUTE;
    }
    this.logOnce(error, this.loggedThisMinute, MAX_LINES_PER_MINUTE);
  }

  warnOnce(message: string): void {
    this.logger.once('warn', `BullMQ: ${message}`);
  }

  private logOnce(error: unknown, logged: Set<string>, maxLines: number): void {
    if (logged.size >= maxLines) return;
    const line = describeRedisError(error);
    if (logged.has(line)) return;
    logged.add(line);
    this.logger.error('BullMQ', line);
  }
}
