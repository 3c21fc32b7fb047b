import { ignore } from '../support/eventual.js';

/** Sends a statement that has no parameters, in one transaction. */
export type Send = (sql: string) => Promise<unknown>;

/** Those that are open, since MySQL drops a savepoint when another takes its name. */
const namesInUse = new Set<string>();

/** Names are used again, so that a driver which prepares statements sees few. */
export async function withSavepointName<T>(work: (name: string) => Promise<T>): Promise<T> {
  let number = namesInUse.size;
  while (namesInUse.has(`nest_hooks_${number}`)) number++;
  const name = `nest_hooks_${number}`;
  namesInUse.add(name);
  try {
    return await work(name);
  } finally {
    namesInUse.delete(name);
  }
}

/** For an ORM that has no savepoints of its own, or cannot open one here. */
export function inSqlSavepoint(send: Send, work: () => Promise<void>): Promise<void> {
  return withSavepointName(async (name) => {
    await send(`SAVEPOINT ${name}`);
    try {
      await work();
      await send(`RELEASE SAVEPOINT ${name}`);
    } catch (error) {
      // These fail only if the whole transaction is lost, which its own check then finds.
      await send(`ROLLBACK TO SAVEPOINT ${name}`)
        .then(() => send(`RELEASE SAVEPOINT ${name}`))
        .catch(ignore);
      throw error;
    }
  });
}
