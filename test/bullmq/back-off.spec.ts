import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { boot, job, logOf } from '../support/app';
import { raise, until } from '../support/async';
import { SCHEDULES } from '../support/back-off';
import { JOB_V1, OrderPlacedHook } from '../support/job-v1';
import { startRedis, type Redis } from './redis';

let redis: Redis;
beforeEach(async () => void (redis = await startRedis()));

const start = (name, options) =>
  boot([job(name, options, () => raise(new Error('down')))], {}, [
    HooksBullMqModule.forRoot({ connection: redis.connection }),
  ]);

/** Reads each wait of the one job from Redis, and then cuts it short. */
async function storedWaits(count: number) {
  const queue = redis.queue();
  const waits: number[] = [];
  while (waits.length < count) {
    await until(async () => (await queue.getDelayed())[0]?.attemptsMade === waits.length + 1);
    const [delayed] = await queue.getDelayed();
    waits.push(delayed.delay);
    await delayed.promote();
  }
  return waits;
}

describe('the waits of a retry, on BullMQ', () => {
  it.each(SCHEDULES)('$title', async ({ retry, random, waits }) => {
    const { hooks } = await start('flaky', { retry });
    jest.spyOn(Math, 'random').mockReturnValue(random);
    await logOf(hooks);
    expect(await storedWaits(waits.length)).toEqual(waits);
  });

  it('stay as they were for a job that the first release stored', async () => {
    const [{ retry, waits }] = SCHEDULES;
    const options = { attempts: retry.attempts, backoff: { type: 'nest-hooks' } };
    await redis.queue().add(JOB_V1.action, JOB_V1, options);
    await start(JOB_V1.action, { on: [OrderPlacedHook], retry });
    expect(await storedWaits(waits.length)).toEqual(waits);
  });
});
