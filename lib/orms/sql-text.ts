import type { DialectName } from './adapter.js';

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

/** Whether the outbox reads rows from this statement. */
export function givesRows(sql: string): boolean {
  return /^\s*(SELECT|WITH|SHOW|PRAGMA)\b/i.test(sql);
}
