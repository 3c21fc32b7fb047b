// The recipe of docs/testing.md for a test that wraps itself in a transaction, on a real pool.
import { logs } from '../support/app';
import { failureOf, raise } from '../support/async';
import { createSite, openTypeOrmShop } from './support/typeorm-shop';

it.each(['postgres', 'mysql'] as const)(
  "runs a job inside a test's transaction on %s, though the job cannot see the test's rows",
  async (dialect) => {
    const site = await createSite(dialect, 'in process');
    const { host, hooks, save, mailed } = await openTypeOrmShop({ ...site, hasOutbox: false });

    const test = host.withTransaction(async () => {
      await hooks.unitOfWork(() => save('a'), { independent: true });
      await hooks.drain();
      expect(mailed).toEqual(['a, which is not committed']);
      raise('roll the test back');
    });

    expect(await failureOf(test)).toBe('roll the test back');
    expect([await site.database.orders(), logs.warn]).toEqual([[], []]);
  },
);
