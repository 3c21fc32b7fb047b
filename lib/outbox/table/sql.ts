/** SQL text, and the values that go between its parts. A value that is `Sql` goes in as text. */
export class Sql {
  constructor(
    readonly parts: readonly string[],
    readonly values: readonly unknown[] = [],
  ) {}
}

export function sql(parts: TemplateStringsArray, ...values: unknown[]): Sql {
  return new Sql(parts, values);
}

/** Text that goes into a statement as it is. Never a user's. */
export function raw(text: string | number): Sql {
  return new Sql([String(text)]);
}

/** There must be at least one value. */
export function list(values: readonly unknown[], separator = ', '): Sql {
  return new Sql(['', ...values.slice(1).map(() => separator), ''], values);
}

export function allOf(conditions: readonly Sql[]): Sql {
  return list(conditions, ' AND ');
}

/** The most rows that one statement reads or names. Every database takes that many parameters. */
export const BATCH = 500;

export function* batchesOf<T>(items: readonly T[], size = BATCH): Generator<T[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}

/**
 * Repeats the last item until their number is a power of two. Some clients prepare each new text,
 * and a server keeps only so many.
 */
export function padded<T>(items: readonly T[]): T[] {
  return Array.from({ length: roundUp(items.length) }, (_, at) => items[at] ?? items.at(-1)!);
}

/** The list for `IN (…)`. There must be at least one value. */
export function oneOf(values: readonly unknown[]): Sql {
  return list(padded(values));
}

/** The next power of two. */
export function roundUp(count: number): number {
  return count <= 1 ? count : 2 ** Math.ceil(Math.log2(count));
}
