import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { boot, job, logOf } from '../support/app';
import { raise, until } from '../support/async';
import { SCHEDULES } from '../support/back-off';
import { sqlite } from './sqlite';

const fail = () => raise(new Error('down'));
let db: ReturnType<typeof sqlite>;
/** On SQLite, the outbox goes by the app's clock, which stands still unless a test moves it. */
let now: number;

beforeEach(() => {
  db = sqlite();
  now = Date.parse('2027-01-01');
  jest.spyOn(Date, 'now').mockImplementation(() => now);
});

/** The wait that the one row has, once this attempt has failed. */
async function storedWaitAfter(attempt: number) {
  await until(() => db.rows()[0].attempts_made === attempt);
  return db.rows()[0].available_at - now;
}

describe('the waits of a retry, in the outbox', () => {
  it.each(SCHEDULES)('$title', async ({ retry, random, waits }) => {
    const { hooks } = await boot([job('flaky', { retry }, fail)], {}, [
      db.outbox({ pollInterval: 10 }),
    ]);
    jest.spyOn(Math, 'random').mockReturnValue(random);
    await logOf(hooks);
    for (const [index, wait] of waits.entries()) {
      expect(await storedWaitAfter(index + 1)).toBe(wait);
      now += wait;
    }
  });

  it('go on where they were for a row that the first release stored', async () => {
    const stored = readFileSync(join(__dirname, '../fixtures/outbox-v1.sql'), 'utf8');
    for (const statement of stored.split(';\n').slice(0, 2)) db.all(statement);
    const [{ retry, waits }] = SCHEDULES;
    await boot([job('mail', { retry }, fail)], {}, [db.outbox({ pollInterval: 10 })]);
    expect(await storedWaitAfter(2)).toBe(waits[1]);
  });
});
