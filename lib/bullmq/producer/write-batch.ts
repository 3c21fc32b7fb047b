import type { Writable } from 'node:stream';
// Not the global one: with a user's fake timers, the socket would never be written to again.
import { setImmediate } from 'node:timers';

/** Sends the commands of one turn of the event loop together. A write costs more than a small job. */
export class WriteBatch {
  private isOpen = false;

  /** Only a plain ioredis client has a `stream`. With any other, each command is written alone. */
  constructor(private readonly client: object) {}

  open(): void {
    if (this.isOpen) return;
    const { stream } = this.client as { stream?: Partial<Writable> };
    if (typeof stream?.cork !== 'function') return;
    this.isOpen = true;
    stream.cork();
    setImmediate(() => {
      this.isOpen = false;
      stream.uncork!();
    });
  }
}
