// One app's way to the database. It injects the faults, and notes what the checks need to know.
import { AsyncLocalStorage } from 'node:async_hooks';
import { gate } from '../../support/async';
import type { Database } from '../support/database';
import { pause } from '../support/pause';
import { connect, Pool, type Connection } from './connections';
import { Dice } from './dice';
import { jobOfRow, now, runsIn, type History, type Life } from './history';
import type { FaultPlan, Plan } from './plan';
import { isWrite, TARGETS } from './targets';

const POOL_SIZE = 10;

export interface Transaction {
  /** Who has opened it: a save by itself, a save through the library, or the library for a job. */
  opener: 'user' | 'save' | 'job';
  connection: Connection;
  /** Its statements keep their order. */
  turn: Pool<unknown>;
  send(sql: string): Promise<unknown>;
  isOpen: boolean;
  hasHadFault: boolean;
  isDeadlocked?: boolean;
  /** Set when the outbox has no more right to this handle. */
  isOffLimits: boolean;
}

/** The transaction of the calling code, as an ORM keeps it. */
export const ambient = new AsyncLocalStorage<Transaction | undefined>();

export class InjectedFault extends Error {}

export function isInjected(error: any): boolean {
  return error instanceof InjectedFault || (error?.cause && isInjected(error.cause));
}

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
  private savepoints = 0;
  private pausedUntil = 0;
  private isClosed = false;
  private readonly closing = gate();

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

  /** The outbox's option `transaction`. Only a save gives `options`. */
  openForLibrary = (work, { parent, isolation, options }: any) => {
    if (parent) return this.savepoint(parent, work);
    const guarded = (transaction: Transaction) =>
      work(transaction).finally(() => (transaction.isOffLimits = true));
    if (options) return this.transaction(guarded, 'save', isolation);
    return this.transaction(guarded, 'job', this.options.plan.isolation);
  };

  /** Keeps the app's own work out of other requests' transactions, as one connection demands. */
  alone<T>(work: () => Promise<T>): Promise<T> {
    return this.lock ? this.lock.use(work) : work();
  }

  transaction(
    work: (transaction: Transaction) => Promise<void>,
    opener: Transaction['opener'] = 'user',
    isolation?: string,
  ): Promise<void> {
    const transact = async (connection: Connection) => {
      const transaction: Transaction = {
        opener,
        connection,
        turn: new Pool(['turn']),
        send: async (sql) => {
          // As an ORM does that tracks its transactions.
          if (transaction.isOffLimits) throw new Error('This transaction has ended.');
          return this.send(sql, [], transaction);
        },
        isOpen: true,
        hasHadFault: false,
        isOffLimits: false,
      };
      if (this.root) this.open = transaction;
      try {
        for (const sql of this.begin(isolation)) await this.send(sql, [], transaction);
        await work(transaction);
        await this.send('COMMIT', [], transaction);
      } catch (error) {
        await this.undo(transaction, 'ROLLBACK');
        throw error;
      } finally {
        transaction.isOpen = false;
      }
    };
    return this.alone(() => this.pool.use(transact));
  }

  send(sql: string, params: unknown[], transaction?: Transaction) {
    const deliver = () => this.deliver(sql, params, transaction);
    return transaction ? transaction.turn.use(deliver) : deliver();
  }

  async close() {
    this.isClosed = true;
    this.closing.open();
    await Promise.all(this.connections.map((connection) => connection.close()));
  }

  private begin(isolation: string | undefined) {
    const { dialect } = this.options.plan;
    if (dialect === 'sqlite') return ['BEGIN IMMEDIATE'];
    if (dialect === 'postgres') return [isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN'];
    // On one connection, a statement of the relay could come between the two.
    if (!isolation || this.root) return ['BEGIN'];
    return [`SET TRANSACTION ISOLATION LEVEL ${isolation}`, 'BEGIN'];
  }

  private async savepoint(transaction: Transaction, work) {
    const name = `own_${++this.savepoints}`;
    await transaction.send(`SAVEPOINT ${name}`);
    try {
      await work(transaction);
      await transaction.send(`RELEASE SAVEPOINT ${name}`);
    } catch (error) {
      if (!transaction.isOffLimits) await this.undo(transaction, `ROLLBACK TO SAVEPOINT ${name}`);
      throw error;
    }
  }

  /** There may be nothing to roll back, or no connection any more. */
  private undo({ turn, connection }: Transaction, sql: string) {
    const undone = turn.use(async () => {
      await this.travel(undefined);
      await this.inTurn(() => connection.query(sql));
    });
    return undone.catch(() => {});
  }

  private async deliver(sql: string, params: unknown[], transaction?: Transaction) {
    const { history, life, plan } = this.options;
    const fault = this.faultFor(sql, transaction);
    if (fault && transaction) transaction.hasHadFault = true;

    // It counts as slow until it is known not to be. A silence excuses only its own first moments.
    const slowness = { what: 'a slow statement', life, from: now(), to: Infinity };
    const isSilent = fault?.effect === 'silence';
    const timer = setTimeout(() => isSilent || history.slowTimes.push(slowness), plan.slow);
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

  private faultFor(sql: string, transaction: Transaction | undefined) {
    const armed = this.options.armed();
    const index = armed.findIndex(({ target, effect }) => {
      // Only the relay promises to go on without an answer.
      const needsRelay = effect === 'silence' || effect === 'delay';
      if (needsRelay && !TARGETS.relay(sql, transaction)) return false;
      return TARGETS[target](sql, transaction);
    });
    return index < 0 ? undefined : armed.splice(index, 1)[0];
  }

  /** On one connection, no statement is sent before the answer to the last one is known. */
  private inTurn(work: () => Promise<any>) {
    return this.root ? this.turn.use(work) : work();
  }

  /** The way to the database, or back. */
  private async travel(fault: FaultPlan | undefined) {
    if (fault) await this.inject(fault);
    const latency = this.dice.below(2) * this.dice.below(this.options.plan.latency + 1);
    if (latency > 0) await pause(latency);
    while (now() < this.pausedUntil) await pause(this.pausedUntil - now());
    if (this.isClosed) throw new InjectedFault('This app is cut off.');
  }

  private async inject({ effect, moment, target }: FaultPlan) {
    const { history, life, onDeath, plan } = this.options;
    const what = `a ${effect} ${moment} a statement (${target})`;
    const lasts = effect === 'silence' || effect === 'delay' ? plan.deadline + plan.lease / 2 : 0;
    history.faults.push({ what, life, from: now(), to: now() + lasts });
    if (effect === 'failure') throw new InjectedFault('The statement has failed.');
    if (effect === 'death') return onDeath();
    if (effect === 'silence') return this.closing;
    if (effect === 'delay') return pause(lasts);
    // Long enough for another app to take this one's rows.
    const lease = target.startsWith("job's") ? plan.timeout + plan.lease : plan.lease;
    this.pausedUntil = now() + lease + plan.lease / 2;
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
        if (/deadlock|could not serialize/i.test(error.message)) this.noteDeadlock(sentAt);
        throw error;
      });
    });
    for (const [position, id] of isWrite(sql) ? runsIn(params.join()).entries() : []) {
      const run = history.runs.get(id)!;
      const first = run.write ?? { sentAt, statements: 0 };
      run.write = { ...first, doneAt: now(), statements: first.statements + 1, position };
    }
    // Only a claim reads the column `job`.
    const claimed = Array.isArray(result) ? result.filter(({ job }) => job) : [];
    for (const row of claimed) {
      const { id, crashes } = row;
      const job = jobOfRow(row);
      const isReserved = /AS due_at\s+FROM \S+ WHERE owner =/.test(sql);
      const write = isReserved ? history.runs.get(job.split('/')[0])?.write : undefined;
      history.claims.push({
        job,
        id,
        life,
        isReserved,
        sentAt: write?.sentAt ?? sentAt,
        answeredAt: now(),
        crashes,
      });
    }
    return result;
  }
}
