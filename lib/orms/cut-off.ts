import { handleIsCutOff } from './errors.js';

type Send = (statement: any, ...rest: unknown[]) => unknown;

/**
 * A `query` that refuses all but the end of the transaction. Closing the connection afterwards is
 * not enough: a statement that is queued behind `COMMIT` would commit by itself.
 */
export function onlyTheEnd(client: { query: Send }): Send {
  const query = client.query.bind(client);
  return (statement, ...rest) => {
    const text: unknown = statement?.text ?? statement?.sql ?? statement;
    const isEnd = typeof text === 'string' && /^\s*(COMMIT|ROLLBACK)[\s;]*$/i.test(text);
    return isEnd ? query(statement, ...rest) : refuse();
  };
}

export function refuse(): Promise<never> {
  return Promise.reject(handleIsCutOff());
}
