import { boot, job, logOf } from '../support/app';
import { gate } from '../support/async';
import { kits } from './orms/kits';
import { connect } from './orms/orm-shop';

it.each(kits(({ dialect }) => dialect !== 'sqlite'))(
  'on %s, a transactional job that times out keeps no write, not even a later one',
  async (_, kit) => {
    const { database, orm } = await connect({ ...kit, connect: kit.connectPlain ?? kit.connect });
    const [resume, ended] = [gate(), gate()];
    const handle = async (_hook, { attempt, transaction }) => {
      const insert = (id) => orm.send(transaction, `INSERT INTO orders (id) VALUES ('${id}')`);
      if (attempt > 1) return insert('kept');
      try {
        await insert('early');
        await resume;
        await insert('late');
      } catch {
        // Its handle no longer works.
      }
      ended.open();
    };
    const options = { transactional: true, timeout: 300, retry: { attempts: 10 } };
    const { hooks, reported } = await boot([job('credit', options, handle)], {
      database: kit.from(orm.client),
    });
    await logOf(hooks);
    await hooks.drain();
    resume.open();
    await ended;
    expect([await database.query('SELECT id FROM orders'), reported]).toEqual([
      [{ id: 'kept' }],
      [],
    ]);
  },
);
