import type { DialectName } from './client.js';

/** Each pattern takes quoted text whole, so that its group `placeholder` is never inside any. */
const TOKENS: Record<DialectName, RegExp> = {
  postgres: /'[^']*'|"[^"]*"|(?<tag>\$(?:[a-z_]\w*)?\$)[^]*?\k<tag>|(?<placeholder>\$\d+)/gi,
  mysql: /'(?:[^'\\]|\\[^])*'|"(?:[^"\\]|\\[^])*"|`[^`]*`|(?<placeholder>\?)/g,
  sqlite: /'[^']*'|"[^"]*"|`[^`]*`|(?<placeholder>\?)/g,
};

/** The text before, between and after the placeholders of a statement. */
export function splitAtPlaceholders(sql: string, dialect: DialectName): string[] {
  const parts: string[] = [];
  let start = 0;
  for (const token of sql.matchAll(TOKENS[dialect])) {
    if (token.groups?.placeholder === undefined) continue;
    parts.push(sql.slice(start, token.index));
    start = token.index + token[0].length;
  }
  parts.push(sql.slice(start));
  return parts;
}

/** A statement with its values written into it, in a form that means the same in every `sql_mode`. */
export function withMySqlLiterals(sql: string, params: readonly unknown[]): string {
  if (params.length === 0) return sql;
  return splitAtPlaceholders(sql, 'mysql').reduce(
    (before, part, at) => `${before} ${mySqlLiteral(params[at - 1])} ${part}`,
  );
}

function mySqlLiteral(value: unknown): string {
  if (value === null || value === undefined) return 'NULL';
  if (['number', 'bigint', 'boolean'].includes(typeof value)) return `${value as number}`;
  if (typeof value !== 'string') throw new TypeError('A parameter must be a text or a number.');
  // Printable ASCII without a backslash, whose meaning depends on the mode.
  if (!/[^ -[\]-~]/.test(value)) return `'${value.replaceAll("'", "''")}'`;
  return `_utf8mb4 X'${Buffer.from(value).toString('hex')}'`;
}

/** Whether the outbox reads rows from this statement. */
export function givesRows(sql: string): boolean {
  return /^\s*(SELECT|WITH|SHOW|PRAGMA)\b/i.test(sql);
}
