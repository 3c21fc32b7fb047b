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

export function* batchesOf<T>(items: readonly T[]): Generator<T[]> {
  for (let at = 0; at < items.length; at += BATCH) yield items.slice(at, at + BATCH);
}
