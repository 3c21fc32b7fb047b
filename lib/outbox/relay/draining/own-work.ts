import { OwnRows } from '../../table/own-rows.js';
import type { PassResult } from '../database-calls.js';
import type { RelayContext } from '../relay-context.js';
import type { Relay } from '../relay.js';

/** The rows that this app has written, which both `drain()` and a shutdown see through. */
export class OwnWork {
  private readonly rows: OwnRows;
  private hasWritten = false;

  constructor(
    private readonly context: RelayContext,
    private readonly relay: Relay,
  ) {
    this.rows = new OwnRows(context.database, context.appId);
  }

  /** If not, the table need not be asked. */
  get mayHaveRows(): boolean {
    return this.hasWritten;
  }

  noteWrite(): void {
    this.hasWritten = true;
  }

  /** The rows so far are left to the next app. */
  leaveRows(): void {
    this.hasWritten = false;
  }

  /** Cuts this app's debounce waits short, and starts the rows that are due. */
  async startDueRows(): Promise<PassResult> {
    const { relay } = this;
    const mayHaveWaits = this.hasWritten && relay.routes().some(({ isDebounced }) => isDebounced);
    const skipped = mayHaveWaits ? await this.skipDebounceWaits() : 'ok';
    const flushed = await relay.flush();
    return skipped === 'ok' ? flushed : skipped;
  }

  /** Asks the table whether its rows are done or delayed, wherever they have run. */
  async check(): Promise<'finished' | PassResult> {
    if (!this.hasWritten) return 'finished';
    const { calls } = this.context;
    const actions = this.relay.routes().map(({ name }) => name);
    let hasRows = true;
    const result = await calls.pass('read', async () => {
      hasRows = await calls.send('read', () => this.rows.hasUnfinished(actions));
    });
    return hasRows ? result : 'finished';
  }

  private skipDebounceWaits(): Promise<PassResult> {
    const { calls, transitions } = this.context;
    return calls.pass('read', () =>
      calls.send('read', async () => {
        for await (const ids of this.rows.debouncing()) await transitions.skipWait(ids);
      }),
    );
  }
}
