import { hasMethods } from './client.js';
import { refuse } from './cut-off.js';
import { cannotOpen } from './errors.js';

export interface EntityManager {
  readonly global: boolean;
  /** These two look in the async context, unless this is a fork. */
  getContext(validate: false): EntityManager;
  getTransactionContext(): any;
  setTransactionContext(context: unknown): void;
  getConnection(): unknown;
  getDriver(): any;
  getEventManager(): { registerSubscriber(subscriber: object): void };
  fork(): EntityManager;
  flush(): Promise<void>;
  transactional(work: (em: EntityManager) => Promise<unknown>, options?: object): Promise<unknown>;
}

/**
 * Calls `work` where the global `EntityManager` stands for a new fork. MikroORM enters a context only
 * on its way to `BEGIN`, so the fork's first connection is a stand-in that calls the work instead.
 */
export async function outsideTransaction<T>(
  globalEm: EntityManager,
  work: () => Promise<T>,
): Promise<T> {
  const opener = globalEm.fork();
  const fork = opener.fork();
  opener.fork = () => fork;
  fork.getConnection = () => {
    Reflect.deleteProperty(fork, 'getConnection');
    return { transactional: work };
  };
  const result = await opener.transactional(() => {
    throw cannotOpen(
      'cannot leave the ambient transaction of this MikroORM. Call it outside that.',
    );
  });
  return result as T;
}

interface TransactionEvent {
  readonly em: object;
  readonly transaction?: object;
}

const parents = new WeakMap<object, object | undefined>();
const savepoints = new WeakMap<object, object[]>();

/** A savepoint of version 7 does not know its parent, but the events of its start name both. */
const PARENT_TRACKER = {
  beforeTransactionStart({ em, transaction }: TransactionEvent): void {
    parents.set(em, transaction);
  },
  afterTransactionStart({ em, transaction }: TransactionEvent): void {
    const parent = parents.get(em);
    if (!parent || !transaction) return;
    parents.set(transaction, parent);
    if (!savepoints.get(parent)?.push(transaction)) savepoints.set(parent, [transaction]);
  },
};

/** Version 7 would queue a statement behind `ROLLBACK`, where it commits by itself. */
export function cutOffContext(context: any): void {
  if (!hasMethods(context, 'executeQuery')) return;
  context.executeQuery = refuse;
  savepoints.get(context)?.forEach(cutOffContext);
}

/** The forks of its savepoints inherit the subscriber. */
export function trackSavepoints(em: EntityManager): void {
  em.getEventManager().registerSubscriber(PARENT_TRACKER);
}

/** A transaction context, and those that it is a savepoint of, innermost first. */
export function contextsAround(context: any): unknown[] {
  const parent = context.parentTransaction ?? parents.get(context);
  return parent ? [context, ...contextsAround(parent)] : [context];
}
