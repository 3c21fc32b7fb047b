/** Where ORMs keep the error that they have wrapped. */
const WRAPPED = ['cause', 'driverError', 'original', 'meta', 'driverAdapterError'];
const CODES = ['code', 'errno', 'originalCode'];
const MOST_WRAPPINGS = 5;

function layersOf(error: unknown, depth = MOST_WRAPPINGS): Record<string, unknown>[] {
  if (typeof error !== 'object' || error === null || depth === 0) return [];
  const layer = error as Record<string, unknown>;
  return [layer, ...WRAPPED.flatMap((key) => layersOf(layer[key], depth - 1))];
}

/** Whether the database has answered with one of these codes, however an ORM has wrapped that. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return layersOf(error).some((layer) => CODES.some((key) => codes.includes(String(layer[key]))));
}

/** Like `hasCode`, for a database that has no code for the fault. */
export function hasMessage(error: unknown, pattern: RegExp): boolean {
  const messages = [error, ...layersOf(error).map(({ message }) => message)];
  return messages.some((message) => typeof message === 'string' && pattern.test(message));
}
