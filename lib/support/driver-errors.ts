/** Where errors keep those that they wrap: the standard places, and those of the ORMs. */
const WRAPPED = ['cause', 'driverError', 'original', 'meta', 'driverAdapterError'];
const CODES = ['code', 'errno', 'originalCode'];
const MOST_WRAPPINGS = 8;

type Layer = Record<string, unknown>;

/**
 * An error and all that it wraps, outermost first, each once. That includes the members of an
 * `AggregateError`, and values that are no errors.
 */
export function errorChain(error: unknown): unknown[] {
  const found = new Set<unknown>();
  const visit = (value: unknown, depth: number): void => {
    if (value === undefined || found.has(value)) return;
    found.add(value);
    if (depth < MOST_WRAPPINGS) for (const inner of wrappedBy(value)) visit(inner, depth + 1);
  };
  visit(error, 0);
  return [...found];
}

function wrappedBy(value: unknown): unknown[] {
  if (!isLayer(value)) return [];
  try {
    const { errors } = value;
    return [...WRAPPED.map((key) => value[key]), ...(Array.isArray(errors) ? errors : [])];
  } catch {
    // Users may throw anything, even an object whose getters throw.
    return [];
  }
}

function isLayer(value: unknown): value is Layer {
  return typeof value === 'object' && value !== null;
}

function layersOf(error: unknown): Layer[] {
  return errorChain(error).filter(isLayer);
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

/** Whether this is PostgreSQL's answer to any statement after an error in its transaction. */
export function isInAbortedTransaction(error: unknown): boolean {
  return hasCode(error, '25P02');
}

/** PostgreSQL's serialisation failure and deadlock, Prisma's name for both, and SQLite's locks. */
const CONFLICT_CODE = /^(40001|40P01|P2034|SQLITE_BUSY\w*)$/;
/** MySQL's deadlock, and MariaDB's row that has changed since the snapshot. */
const CONFLICT_NUMBER = /^(1213|1020)$/;

/** Whether a transaction has lost to another, so that it may succeed if it is run again. */
export function isTransactionConflict(error: unknown): boolean {
  return layersOf(error).some(
    ({ code, originalCode, errno, kind, errorLabels, message }) =>
      [code, originalCode].some((id) => typeof id === 'string' && CONFLICT_CODE.test(id)) ||
      // An app's own errors often have a number as `code`, which a driver's never have.
      [errno, originalCode, typeof code === 'string' && code].some(isConflictNumber) ||
      kind === 'TransactionWriteConflict' ||
      (Array.isArray(errorLabels) && errorLabels.includes('TransientTransactionError')) ||
      message === 'database is locked',
  );
}

function isConflictNumber(id: unknown): boolean {
  return (typeof id === 'number' || typeof id === 'string') && CONFLICT_NUMBER.test(String(id));
}

/** Where drivers and ORMs keep a failed statement's values, or its text with the values in it. */
const FIELDS_WITH_VALUES = ['params', 'parameters', 'bindings', 'args', 'sql', 'where'];

/** In this order, since Knex's pattern would end at a dash in the values that the others take out. */
const VALUES_IN_MESSAGES = [
  // PostgreSQL's detail, which MikroORM adds to the message
  /(\n - detail: )?Failing row contains [^]*/,
  // Drizzle, and the driver `mariadb`
  /\n(params|sql): [^]*/,
  // Knex
  /^\s*(INSERT|UPDATE|DELETE|SELECT|WITH)\b[^]*[^\n] - /,
];

/** The driver `sqlite3` adds a call's arguments to the stack, in the verbose mode that Knex turns on. */
const VALUES_IN_STACK = /\n--> in \w+#[^]*?(?=\n {4}at |$)/;

/**
 * Takes a statement's values out of its error, since they hold a hook's contents and errors get
 * logged. The error keeps its class and its codes, by which the app's retry loop knows it.
 */
export function removeValues(error: unknown): void {
  for (const layer of layersOf(error)) {
    for (const field of FIELDS_WITH_VALUES) clear(layer, field);
    // Read first, because V8 may write the message into it only then.
    const { stack, message } = layer;
    for (const field of ['message', 'detail']) {
      const text = layer[field];
      if (typeof text === 'string') Reflect.set(layer, field, withoutValues(text));
    }
    if (typeof stack !== 'string' || typeof message !== 'string') continue;
    const bare = stack.replace(message, () => withoutValues(message));
    Reflect.set(layer, 'stack', bare.replace(VALUES_IN_STACK, ''));
  }
}

function clear(layer: Layer, field: string): void {
  const value = layer[field];
  if (value === undefined || Reflect.set(layer, field, undefined)) return;
  // The fields of postgres.js are read-only.
  if (Array.isArray(value)) Reflect.set(value, 'length', 0);
}

function withoutValues(text: string): string {
  return VALUES_IN_MESSAGES.reduce((rest, values) => rest.replace(values, ''), text);
}
