import { HooksOutboxModule } from 'nest-hooks/outbox';
import { boot, job, logs, Ping } from '../support/app';
import { connect } from './simulation/connections';
import { createDatabase, own } from './support/database';

it('takes no committed row back on MySQL, if `query` hides the rows of `SHOW`', async () => {
  const database = await createDatabase('mysql');
  const connection = connect(database);
  await own(Promise.resolve({ dispose: () => connection.close() }));
  const query = async (sql, params) => {
    const rows = await connection.query(sql, params);
    return sql.startsWith('SELECT') ? rows : [];
  };
  const outbox = HooksOutboxModule.forRoot({ dialect: 'mysql', query, relay: false });
  const { hooks } = await boot([job('mail')], {}, [outbox]);

  const unit = hooks.unitOfWork(async () => {
    await connection.query('BEGIN');
    await hooks.runHook(new Ping());
    await connection.query('COMMIT');
    // Another request has the connection now.
    await connection.query('BEGIN');
    throw new Error('after the commit');
  });
  await expect(unit).rejects.toThrow('after the commit');
  await connection.query('COMMIT');

  expect(await database.rows()).toBe(1);
  expect(logs.warn).toEqual([expect.stringContaining('Let `query` give the rows of `SHOW` too.')]);
});
