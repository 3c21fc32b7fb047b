import { HooksError } from '../../support/errors.js';
import { errorMessage, isError, printable, quoted } from '../../support/text.js';
import { settlesWithin } from '../../support/eventual.js';
import type { Database } from './database.js';
import { createTableStatement, VERSION_2_COLUMNS } from './schema.js';
import { optionalText, textOf } from './session.js';
import { raw, sql } from './sql.js';

/** How long a check holds anybody up, in milliseconds. The pool may be full, or not yet connected. */
const CHECK_TIMEOUT = 1000;

const NO_ROWS_PROBLEM =
  '`query` failed on a statement that gives no rows. It must run those too, and may write. With ' +
  'better-sqlite3, call `statement.reader ? statement.all(params) : statement.run(params)`.';

/** Makes sure that `query` works and that the database is of the dialect, and finds the table. */
export class SetUp {
  /** Whether a check has ever succeeded. */
  isDone = false;
  private running: Promise<void> | undefined;

  constructor(private readonly database: Database) {}

  /** Calls that overlap share one check. */
  check(): Promise<void> {
    this.running ??= this.database
      .detached(() => this.runSteps())
      .finally(() => {
        this.running = undefined;
      });
    return this.running;
  }

  /** Like `check`, but it leaves a slow one to finish on its own. */
  async checkBriefly(): Promise<void> {
    const checked = this.check();
    if (await settlesWithin(checked, CHECK_TIMEOUT)) await checked;
  }

  private async runSteps(): Promise<void> {
    const { database } = this;
    const { dialect, root, label, options } = database;
    const tableProblem =
      `the ${label} is missing or is not an outbox. Create it from \`outboxSchema()\`, or give ` +
      '`table` a name that is free.';
    await step(
      `\`query\` failed on a plain SELECT. Check that the database is up and is ` +
        `${quoted(options.dialect)}, and that \`query\` passes \`params\` on and returns the rows. ` +
        `Its placeholders look like ${quoted(dialect.placeholder(1))}. For an ORM that takes ` +
        'others, as Knex and MikroORM do, use its function: `fromKnex`, `fromMikroOrm`.',
      async () => {
        const [row] = await root.select(dialect.echo('echo'));
        if (textOf(row?.echo) !== 'echo') throw new TypeError('Its row did not come back.');
        database.encoding = optionalText(row.encoding);
      },
    );
    const isInTransaction = await step(NO_ROWS_PROBLEM, async () => {
      // A busy pool can look like one connection, but never the other way round.
      if (database.hasOneConnection) {
        database.hasOneConnection = (await dialect.inspect(root)).hasOneConnection;
      }
      return dialect.isInTransaction(root);
    });
    await step(tableProblem, async () => {
      await this.findOrCreateTable(isInTransaction);
      await root.select(
        sql`SELECT seq, id, version, action, queue, debounce_key, schedule, job, owner,
          available_at, attempts_made, crashes, failure FROM ${database.table} WHERE 1 = 0`,
      );
      const columns = await root.select(dialect.columnsOf(database.tableName));
      const names = columns.map(({ name }) => textOf(name).toLowerCase());
      database.tableVersion = VERSION_2_COLUMNS.every((name) => names.includes(name)) ? 2 : 1;
    });
    await step(NO_ROWS_PROBLEM, () => this.checkWriting());
    this.isDone = true;
  }

  private async findOrCreateTable(isInTransaction: boolean): Promise<void> {
    const { database } = this;
    const { dialect, root, tableName, options } = database;
    let found = await dialect.findTable(root, tableName);
    if (!found && options.createTable !== false) {
      if (isInTransaction && dialect.commitsOnCreate) {
        throw new Error('To create it now would commit the transaction that is open.');
      }
      const [creation] = await Promise.allSettled([
        root.run(raw(createTableStatement(dialect, tableName))),
      ]);
      // Of several apps that create the table at the same moment, all but one may fail.
      found = await dialect.findTable(root, tableName);
      if (!found && creation.status === 'rejected') throw creation.reason;
    }
    if (!found) throw new Error('There is no such table.');
    database.tableName = found;
  }

  private async checkWriting(): Promise<void> {
    const { dialect, root, table } = this.database;
    try {
      await dialect.change(root, sql`DELETE FROM ${table} WHERE 1 = 0`);
    } catch (error) {
      if (!dialect.isConflict(error)) throw error;
    }
  }
}

/** The error for a table that was there at the boot, and is gone. */
export function missingTable({ label }: Database, cause?: unknown): HooksError {
  return new HooksError(
    'HOOKS_QUEUE_UNAVAILABLE',
    `The outbox ${label} is missing. If your ORM's schema tool has dropped it, keep the tool off ` +
      'this table, and create it again from `outboxSchema()`.',
    cause === undefined ? undefined : { cause },
  );
}

/** An ORM may wrap the database's answer in an error that only repeats the statement. */
function innermostCause(error: unknown): unknown {
  const seen = new Set<unknown>();
  let inner = error;
  while (isError(inner) && isError(inner.cause) && !seen.has(inner.cause)) {
    seen.add(inner);
    inner = inner.cause;
  }
  return inner;
}

async function step<T>(problem: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    const message = `\`HooksOutboxModule\`: ${problem} (${printable(errorMessage(innermostCause(cause)))})`;
    throw new HooksError('HOOKS_INVALID_OPTION', message, { cause });
  }
}
