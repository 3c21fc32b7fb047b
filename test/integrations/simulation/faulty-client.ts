// One app's way to the database. It injects the faults, and notes what the checks need to know.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Database } from '../support/database';
import { pause } from '../support/pause';
import { connect, Pool, type Connection } from './connections';
import { jobOfRow, now, runIn, type History, type Life } from './history';
import { Dice, type FaultPlan, type Plan } from './plan';

const POOL_SIZE = 6;

const TARGETS: Record<FaultPlan['target'], RegExp> = {
  any: /./,
  write: /INSERT INTO \S*outbox/,
  commit: /^COMMIT/,
  claim: /SET crashes/,
  keys: /debounce_key IN/,
  update: /^UPDATE/,
  delete: /DELETE/,
};

export interface Transaction {
  connection: Connection;
  isOpen: boolean;
  hasHadFault: boolean;
  isDeadlocked?: boolean;
  /** Set when the outbox has no more right to this handle. */
  isOffLimits: boolean;
}

/** The transaction of the calling code, as an ORM keeps it. */
export const ambient = new AsyncLocalStorage<Transaction | undefined>();

export class InjectedFault extends Error {}

export interface ClientOptions {
  plan: Plan;
  database: Database;
  history: History;
  life: Life;
  /** The faults that wait for their statement. */
  armed(): FaultPlan[];
  /** SQLite has one writer at a time, so there all the apps share this. */
  sharedLock: Pool<unknown>;
  onDeath: () => void;
}

export class FaultyClient {
  private readonly connections: Connection[];
  private readonly pool: Pool<Connection>;
  /** If set, statements outside a transaction go here, whoever else is using it. */
  private readonly root: Connection | undefined;
  private readonly lock: Pool<unknown> | undefined;
  private readonly dice: Dice;
  /** The latest transaction of the one connection. */
  private open: Transaction | undefined;
  private readonly turn = new Pool(['turn']);
  private pausedUntil = 0;
  private isClosed = false;

  constructor(private readonly options: ClientOptions) {
    const { plan, database, life, sharedLock } = options;
    const isSqlite = plan.dialect === 'sqlite';
    const isPool = plan.connections === 'pool';
    const size = isPool && !isSqlite ? POOL_SIZE : 1;
    this.connections = Array.from({ length: size }, () => connect(database));
    this.pool = new Pool([...this.connections]);
    if (isPool && isSqlite) this.connections.push(connect(database));
    if (size === 1) {
      this.root = this.connections.at(-1);
      this.lock = isSqlite ? sharedLock : new Pool(['lock']);
    }
    this.dice = new Dice(life.name);
  }

  /** The outbox's option of that name. */
  query = async (sql: string, params: unknown[], handle?: Transaction) => {
    const { plan, history } = this.options;
    if (handle?.isOffLimits) history.problems.push(`A handle was used after its end: ${sql}`);
    const current = ambient.getStore();
    const result = await this.send(sql, params, handle ?? (current?.isOpen ? current : undefined));
    return plan.givesOnlyRowsOfSelect && !sql.startsWith('SELECT') ? [] : result;
  };

  /** Keeps the app's own work out of other requests' transactions, as one connection demands. */
  alone<T>(work: () => Promise<T>): Promise<T> {
    return this.lock ? this.lock.use(work) : work();
  }

  transaction(work: (transaction: Transaction) => Promise<void>): Promise<void> {
    const begin = this.options.plan.dialect === 'sqlite' ? 'BEGIN IMMEDIATE' : 'BEGIN';
    const transact = async (connection: Connection) => {
      const transaction = { connection, isOpen: true, hasHadFault: false, isOffLimits: false };
      if (this.root) this.open = transaction;
      try {
        await this.send(begin, [], transaction);
        await work(transaction);
        await this.send('COMMIT', [], transaction);
      } catch (error) {
        // There may be nothing to roll back, or no connection any more.
        await this.inTurn(() => connection.query('ROLLBACK')).catch(() => {});
        throw error;
      } finally {
        transaction.isOpen = false;
      }
    };
    return this.alone(() => this.pool.use(transact));
  }

  async send(sql: string, params: unknown[], transaction?: Transaction) {
    const { history, life } = this.options;
    const armed = this.options.armed();
    const index = armed.findIndex(({ target }) => TARGETS[target].test(sql));
    const [fault] = index < 0 ? [] : armed.splice(index, 1);
    if (fault && transaction) transaction.hasHadFault = true;

    // It counts as slow until it is known not to be.
    const slowness = { what: 'a slow statement', life, from: now(), to: Infinity };
    const timer = setTimeout(() => history.slowTimes.push(slowness), this.options.plan.slow);
    try {
      await this.travel(fault?.moment === 'before' ? fault : undefined);
      const connection = transaction?.connection ?? this.root;
      const execute = (chosen: Connection) => this.execute(chosen, sql, params, transaction);
      const result = await (connection ? execute(connection) : this.pool.use(execute));
      await this.travel(fault?.moment === 'after' ? fault : undefined);
      return result;
    } finally {
      clearTimeout(timer);
      slowness.to = now();
    }
  }

  async close() {
    this.isClosed = true;
    await Promise.all(this.connections.map((connection) => connection.close()));
  }

  /** On one connection, no statement is sent before the answer to the last one is known. */
  private inTurn(work: () => Promise<any>) {
    return this.root ? this.turn.use(work) : work();
  }

  /** The way to the database, or back. */
  private async travel(fault: FaultPlan | undefined) {
    if (fault) this.inject(fault);
    const latency = this.dice.below(2) * this.dice.below(this.options.plan.latency + 1);
    if (latency > 0) await pause(latency);
    while (now() < this.pausedUntil) await pause(this.pausedUntil - now());
    if (this.isClosed) throw new InjectedFault('This app is cut off.');
  }

  private inject({ effect, moment, target }: FaultPlan) {
    const { history, life, onDeath } = this.options;
    const what = `a ${effect} ${moment} a statement (${target})`;
    history.faults.push({ what, life, from: now(), to: now() });
    if (effect === 'failure') throw new InjectedFault('The statement has failed.');
    if (effect === 'pause') this.pausedUntil = now() + 1.5 * this.options.plan.lease;
    else onDeath();
  }

  /**
   * On one connection, a statement of the relay can slip into a transaction that has just begun, and
   * deadlock with another app's. The outbox does not prevent that, so it counts as a fault. On a pool
   * it does not: there a save that fails is a problem.
   */
  private noteDeadlock(from: number) {
    const { history, life } = this.options;
    if (!this.open) return;
    history.faults.push({ what: 'a deadlock', life, from, to: now() });
    this.open.isDeadlocked = true;
    this.open.hasHadFault = true;
  }

  private async execute(
    connection: Connection,
    sql: string,
    params: unknown[],
    transaction?: Transaction,
  ) {
    const { history, life } = this.options;
    const sentAt = now();
    const result = await this.inTurn(async () => {
      if (transaction?.isDeadlocked) throw new InjectedFault('A deadlock has ended this.');
      return connection.query(sql, params).catch((error) => {
        if (/deadlock/i.test(error.message)) this.noteDeadlock(sentAt);
        throw error;
      });
    });
    if (TARGETS.write.test(sql)) {
      const run = history.runs.get(runIn(params.join())!)!;
      const first = run.write ?? { sentAt, statements: 0 };
      run.write = { sentAt: first.sentAt, doneAt: now(), statements: first.statements + 1 };
    }
    // Only a claim reads the column `job`.
    for (const row of Array.isArray(result) ? result.filter(({ job }) => job) : []) {
      history.claims.push({ job: jobOfRow(row), id: row.id, life, sentAt, crashes: row.crashes });
    }
    return result;
  }
}
