import type { OrderKeys } from '../../table/order-keys.js';

/** After this many rows of a key were claimed in vain, the rest are blocked without a claim. */
const REFUSALS_OF_A_LONG_KEY = 16;
const MOST_COUNTED_KEYS = 10_000;

/** Blocks the rows of a long key in bulk. Claim by claim, they would keep other keys waiting. */
export class LongKeys {
  /** For each key, how many rows were refused since one has started. */
  private readonly refusals = new Map<string, number>();
  /** For each long key, the `seq` after which its rows are still to be blocked. */
  private readonly toBlock = new Map<string, number>();

  constructor(private readonly table: OrderKeys) {}

  get hasWork(): boolean {
    return this.toBlock.size > 0;
  }

  noteStart(key: string): void {
    this.refusals.delete(key);
  }

  noteRefusal(key: string, seq: number): void {
    if (this.toBlock.has(key)) return;
    if (this.refusals.size >= MOST_COUNTED_KEYS) this.refusals.clear();
    const count = (this.refusals.get(key) ?? 0) + 1;
    if (count < REFUSALS_OF_A_LONG_KEY) {
      this.refusals.set(key, count);
    } else {
      this.refusals.delete(key);
      this.toBlock.set(key, seq);
    }
  }

  /** Tells `onChange` of the key, since the rows ahead of the page may have ended meanwhile. */
  async blockPage(onChange: (key: string) => void): Promise<void> {
    const [first] = this.toBlock;
    if (!first) return;
    const [key, seq] = first;
    try {
      const next = await this.table.blockAfter(key, seq);
      if (next === undefined) this.toBlock.delete(key);
      else this.toBlock.set(key, next);
    } finally {
      onChange(key);
    }
  }
}
