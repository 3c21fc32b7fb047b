import { escapeUnit, printable } from '../../support/text.js';
import type { HooksOutboxOptions } from '../hooks-outbox.options.js';
import { textOf } from './session.js';
import { raw, sql, type Sql } from './sql.js';

/** The part of `Database` that decides how a text is stored. */
interface TextStore {
  readonly options: Pick<HooksOutboxOptions, 'dialect'>;
  readonly encoding: string | undefined;
}

const NOT_ASCII = /[^ -~]/g;
const NOT_LATIN_1 = /[\u0100-\uffff]/g;
const ESCAPE_BEYOND_LATIN_1 = /\\u(?!00)([\da-f]{4})/g;

/** Escapes every character that some character set lacks. In JSON, the escape means the same. */
export function asAscii(text: string): string {
  return text.replace(NOT_ASCII, escapeUnit);
}

/**
 * A name or a reason as a column holds it, for people and for filters. Many MySQL connections cannot
 * carry a character of four bytes, so every release escapes those.
 */
export function columnText(text: string): string {
  return printable(text).replace(/[\ud800-\udfff]/g, escapeUnit);
}

/**
 * A name or a reason, to write to its column or to compare with it. It is escaped no further than
 * the database needs, since earlier releases look for the plain name of an action.
 */
export function textValue({ options, encoding }: TextStore, text: string): Sql {
  const stored = columnText(text);
  if (encoding === 'LATIN1') return sql`${stored.replace(NOT_LATIN_1, escapeUnit)}`;
  if (options.dialect !== 'mysql' || stored.search(NOT_ASCII) < 0) return sql`${stored}`;
  // Digits pass a connection of any character set. Unlike `CONVERT`, a literal fits any collation.
  return raw(`_utf8mb4 X'${Buffer.from(stored).toString('hex')}'`);
}

/** Selects a column that `textValue` has written, for `readText`. */
export function selectText({ options }: TextStore, column: Sql): Sql {
  return options.dialect === 'mysql' ? sql`HEX(CONVERT(${column} USING utf8mb4))` : column;
}

/** The `columnText` of what was written. */
export function readText({ options, encoding }: TextStore, selected: unknown): string {
  const text = textOf(selected);
  if (options.dialect === 'mysql') return Buffer.from(text, 'hex').toString();
  if (encoding !== 'LATIN1') return text;
  return columnText(
    text.replace(ESCAPE_BEYOND_LATIN_1, (_, unit) => String.fromCharCode(parseInt(unit, 16))),
  );
}
