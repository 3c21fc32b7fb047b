import { HooksLogger } from '../../nest/hooks.logger.js';
import { errorChain } from '../../support/driver-errors.js';
import { HooksError } from '../../support/errors.js';
import { errorMessage, isError, printable, quoted } from '../../support/text.js';
import { settlesWithin } from '../../support/eventual.js';
import {
  checkAutocommit,
  checkRelayRights,
  checkRowSecurity,
  type Finding,
} from './boot-checks.js';
import type { Database } from './database.js';
import { isDenied, isReadOnly, lacksRight } from './refusals.js';
import { createTableStatement, VERSION_2_COLUMNS } from './schema.js';
import { optionalText, textOf } from './session.js';
import { raw, sql } from './sql.js';

/** How long a check holds anybody up, in milliseconds. The pool may be full, or not yet connected. */
const CHECK_TIMEOUT = 1000;

const OWNER = '`HooksOutboxModule`';

/** Makes sure that `query` works and that the database is of the dialect, and finds the table. */
export class SetUp {
  /** Whether a check has ever succeeded. */
  isDone = false;
  private running: Promise<void> | undefined;
  private readonly logger = new HooksLogger();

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
    await step(explainQuery(database), () => this.echo());
    const isInTransaction = await step(explainNoRows(database), async () => {
      await database.inspect();
      return database.isInTransaction(database.root);
    });
    // Before any table is read, which would leave a transaction open.
    this.report(await step(explainQuery(database), () => checkAutocommit(database)));
    await step(explainCreation(database), () => this.findOrCreateTable(isInTransaction));
    await step(explainReading(database), () => this.readVersion());
    this.report(await step(explainNoRows(database), () => checkRelayRights(database)));
    // A database that only speaks PostgreSQL's protocol may lack this part of the catalogue.
    this.report(await checkRowSecurity(database).catch(() => undefined));
    this.isDone = true;
  }

  private report(finding: Finding | undefined): void {
    if (!finding) return;
    const message = `${OWNER}: ${finding.problem}`;
    if (finding.isFatal) throw new HooksError('HOOKS_INVALID_OPTION', message);
    this.logger.once('warn', message);
  }

  private async echo(): Promise<void> {
    const { database } = this;
    const [row] = await database.root.select(database.dialect.echo('echo'));
    if (textOf(row?.echo) !== 'echo') throw new TypeError('Its row did not come back.');
    database.encoding = optionalText(row.encoding);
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

  private async readVersion(): Promise<void> {
    const { database } = this;
    const { dialect, root, table, tableName } = database;
    await root.select(
      sql`SELECT seq, id, version, action, queue, debounce_key, schedule, job, owner,
        available_at, attempts_made, crashes, failure FROM ${table} WHERE 1 = 0`,
    );
    const columns = await root.select(dialect.columnsOf(tableName));
    const names = columns.map(({ name }) => textOf(name).toLowerCase());
    database.tableVersion = VERSION_2_COLUMNS.every((name) => names.includes(name)) ? 2 : 1;
  }
}

/** Says what a step's error means, and what to do. */
type Explain = (cause: unknown) => string;

function explainQuery({ options, dialect }: Database): Explain {
  return () =>
    `\`query\` failed on a plain SELECT. Check that the database is up and is ` +
    `${quoted(options.dialect)}, and that \`query\` passes \`params\` on and returns the rows. ` +
    `Its placeholders look like ${quoted(dialect.placeholder(1))}. For an ORM that takes ` +
    'others, as Knex and MikroORM do, use its function: `fromKnex`, `fromMikroOrm`.';
}

function explainNoRows({ options }: Database): Explain {
  const problem =
    '`query` failed on a statement that gives no rows. It must run those too, and may write.';
  const example =
    'With better-sqlite3, call `statement.reader ? statement.all(params) : statement.run(params)`.';
  return () => (options.dialect === 'sqlite' ? `${problem} ${example}` : problem);
}

function explainCreation({ label }: Database): Explain {
  return (cause) => {
    if (isReadOnly(cause)) return `the ${label} is missing, and the database is read-only.`;
    if (!isDenied(cause)) return notAnOutbox(label);
    return (
      `the database user cannot see the ${label}, and lacks the right \`CREATE\`. Create the table ` +
      'from `outboxSchema()`, and grant `SELECT`, `INSERT`, `UPDATE` and `DELETE` on it. On ' +
      'PostgreSQL, also grant `USAGE` on its schema.'
    );
  };
}

function explainReading({ label }: Database): Explain {
  return (cause) => (isDenied(cause) ? lacksRight('SELECT', label) : notAnOutbox(label));
}

function notAnOutbox(label: string): string {
  return (
    `the ${label} is missing or is not an outbox. Create it from \`outboxSchema()\`, or give ` +
    '`table` a name that is free.'
  );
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

async function step<T>(explain: Explain, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    // An ORM may wrap the database's answer in an error that only repeats the statement.
    const innermost = errorChain(cause).findLast(isError) ?? cause;
    const message = `${OWNER}: ${explain(cause)} (${printable(errorMessage(innermost))})`;
    throw new HooksError('HOOKS_INVALID_OPTION', message, { cause });
  }
}
