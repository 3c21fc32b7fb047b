import { createHash } from 'node:crypto';

/** Random numbers that follow from a text. */
export class Dice {
  private throws = 0;

  constructor(private readonly seed: string) {}

  below(limit: number) {
    const hash = createHash('sha256').update(`${this.seed} ${this.throws++}`).digest();
    return hash.readUInt32BE() % limit;
  }

  chance(share: number) {
    return this.below(1000) < share * 1000;
  }

  pick<const T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}
