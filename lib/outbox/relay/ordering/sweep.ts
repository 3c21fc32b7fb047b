import type { OrderKeys } from '../../table/order-keys.js';

type State =
  { readonly name: 'idle' | 'starting' } | { readonly name: 'walking'; readonly afterKey: string };

/** Walks over the keys with blocked rows. A crash, an earlier release or SQL by hand frees no key. */
export class Sweep {
  private state: State = { name: 'idle' };

  constructor(private readonly table: OrderKeys) {}

  get hasWork(): boolean {
    return this.state.name !== 'idle';
  }

  /** A walk that is under way goes on, or a long one would never reach the last keys. */
  start(): void {
    if (this.state.name === 'idle') this.state = { name: 'starting' };
  }

  async nextKeys(): Promise<string[]> {
    if (this.state.name === 'starting') {
      const isNeeded = await this.table.hasBlockedRows();
      this.state = isNeeded ? { name: 'walking', afterKey: '' } : { name: 'idle' };
    }
    if (this.state.name !== 'walking') return [];
    const { keys, last } = await this.table.blockedKeysAfter(this.state.afterKey);
    this.state = last === undefined ? { name: 'idle' } : { name: 'walking', afterKey: last };
    return keys;
  }
}
