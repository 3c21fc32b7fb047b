import type { Connection } from 'mongoose';
import type { HooksModuleOptions } from 'nest-hooks';

export const hooksOptions = (connection: Connection): HooksModuleOptions => ({
  database: {
    async transaction(work, { parent, isolation, options }) {
      if (parent || isolation) throw new Error('MongoDB has no savepoints or isolation levels.');
      await connection.transaction(async (session) => {
        await work(session);
        if (!session.inTransaction()) throw new Error('The work has ended its transaction.');
      }, options);
    },
  },
});
