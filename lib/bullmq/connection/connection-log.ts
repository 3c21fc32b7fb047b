import { HooksLogger } from '../../nest/hooks.logger.js';
import { describeRedisError } from './redis-errors.js';

const MOST_LINES_OF_AN_OUTAGE = 3;
const MOST_LINES_A_MINUTE = 20;
const MINUTE = 60_000;

/** Keeps the log short: every client of a server that is down says so several times a second. */
export class ConnectionLog {
  private readonly logger = new HooksLogger();
  private readonly saidInOutage = new Set<string>();
  private readonly saidThisMinute = new Set<string>();
  private minuteEndsAt = 0;

  /** An error while Redis is out of reach. */
  outage(error: unknown): void {
    this.logOnce(error, this.saidInOutage, MOST_LINES_OF_AN_OUTAGE);
  }

  /** Redis has accepted a connection. */
  connected(): void {
    if (this.saidInOutage.size === 0) return;
    this.saidInOutage.clear();
    this.logger.log('BullMQ: the connection to Redis is back.');
  }

  /** An error while Redis is connected, such as a command that it refuses. */
  fault(error: unknown): void {
    const now = performance.now();
    if (now >= this.minuteEndsAt) {
      this.saidThisMinute.clear();
      this.minuteEndsAt = now + MINUTE;
    }
    this.logOnce(error, this.saidThisMinute, MOST_LINES_A_MINUTE);
  }

  warnOnce(message: string): void {
    this.logger.once('warn', `BullMQ: ${message}`);
  }

  private logOnce(error: unknown, said: Set<string>, mostLines: number): void {
    if (said.size >= mostLines) return;
    const line = describeRedisError(error);
    if (said.has(line)) return;
    said.add(line);
    this.logger.error('BullMQ', line);
  }
}
