import { HooksError } from '../support/errors.js';
import { errorMessage, printable, quoted } from '../support/text.js';
import { sql, Sql, textOf, type Database } from './database.js';
import { outboxSchema } from './schema.js';

/** Each is a function that the other dialects lack. */
const MARKS = {
  postgres: sql`pg_backend_pid()`,
  mysql: sql`CONNECTION_ID()`,
  sqlite: sql`sqlite_version()`,
};

/** Makes sure that `query` works, that the database is of the dialect, and that it has the table. */
export class TableSetUp {
  private done: Promise<void> | undefined;

  constructor(
    private readonly database: Database,
    private readonly createTable: boolean,
  ) {}

  /** Checks unless that has succeeded before. */
  ensure(): Promise<void> {
    return (this.done ??= this.check().then(
      // A table that was made inside a transaction may yet be rolled back.
      (isLasting) => {
        if (!isLasting) this.done = undefined;
      },
      (error: unknown) => {
        this.done = undefined;
        throw error;
      },
    ));
  }

  /** Checks again, since the app may have reset its database while it was starting. */
  renew(): Promise<void> {
    this.done = undefined;
    return this.ensure();
  }

  /** Says whether the table is sure to stay. */
  private async check(): Promise<boolean> {
    const { database } = this;
    const { dialect, table, tableName } = database;
    await step(
      `\`query\` failed on a plain SELECT. Check that the database is up and is ${quoted(dialect)}, ` +
        'and that `query` passes `params` on and returns the rows.',
      async () => {
        const echo = dialect === 'postgres' ? sql`CAST(${'echo'} AS TEXT)` : sql`${'echo'}`;
        const [row] = await database.select(sql`SELECT ${echo} AS echo, ${MARKS[dialect]} AS mark`);
        if (textOf(row?.echo) !== 'echo') throw new TypeError('Its row did not come back.');
      },
    );

    // Of several apps that create the table at the same moment, all but one may fail.
    const creation = this.createTable
      ? await Promise.allSettled([database.run(new Sql([outboxSchema(dialect, tableName)]))])
      : [];
    await step(
      `the table ${quoted(tableName)} is missing or is not an outbox. Create it from ` +
        '`outboxSchema()`, or give `table` a name that is free.',
      () =>
        database
          .select(
            sql`SELECT seq, id, version, action, queue, debounce_key, schedule, job, owner,
              available_at, attempts_made, crashes, failure FROM ${table} WHERE 1 = 0`,
          )
          .catch((error: unknown) => {
            throw creation[0]?.status === 'rejected' ? creation[0].reason : error;
          }),
    );
    return step(
      '`query` failed on a statement that gives no rows. It must run those too, and may write.',
      async () => {
        await database.run(sql`DELETE FROM ${table} WHERE 1 = 0`);
        return !(await database.isInTransaction());
      },
    );
  }
}

async function step<T>(problem: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    const message = `\`HooksOutboxModule\`: ${problem} (${printable(errorMessage(cause))})`;
    throw new HooksError('HOOKS_INVALID_OPTION', message, { cause });
  }
}
