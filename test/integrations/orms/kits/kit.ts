import type { Database, Dialect } from '../../support/database';

export type Work = (tx: any) => Promise<unknown>;

/** One root client of an ORM, and how its users work with it. */
export interface Connection {
  client: any;
  /** Sends a statement the ORM's own way, through the root client or a transaction. */
  send(this: void, handle: any, sql: string): Promise<unknown>;
  transaction(work: Work): Promise<unknown>;
  savepoint(tx: any, work: Work): Promise<unknown>;
  /** What else a user may pass as `transaction`. */
  otherHandles?(tx: any): unknown[];
  /** A transaction that the root client joins by itself. */
  ambient?(this: void, work: () => Promise<unknown>): Promise<unknown>;
  /** The published adapter for `@nestjs-cls/transactional`. */
  clsAdapter?(this: void, token: string): any;
  close(): unknown;
}

/** One ORM on one driver. */
export interface Kit {
  name: string;
  dialect: Dialect;
  from: (client: any, options?: any) => any;
  /** `replica` is given only to a kit that `hasReplicas`. */
  connect(this: void, database: Database, replica?: Database): Promise<Connection>;
  /** Like `connect`, without the package that gives the ORM an ambient transaction. */
  connectPlain?(this: void, database: Database): Promise<Connection>;
  hasAmbient?: boolean;
  hasReplicas?: boolean;
  /** The driver refuses a second transaction while one is open. */
  isSerial?: boolean;
}

let savepoints = 0;

/** For an ORM that has no savepoints of its own. */
export function savepointsBy(send: Connection['send']): Connection['savepoint'] {
  return async (tx, work) => {
    savepoints += 1;
    const name = `point_${savepoints}`;
    await send(tx, `SAVEPOINT ${name}`);
    try {
      return await work(tx);
    } catch (error) {
      await send(tx, `ROLLBACK TO SAVEPOINT ${name}`);
      throw error;
    }
  };
}

/** The parts of a database's URL, for a driver that takes none. */
export function addressOf({ url, name }: Database) {
  const { hostname, port, username } = new URL(url);
  return { host: hostname, port: Number(port), user: username, database: name };
}
