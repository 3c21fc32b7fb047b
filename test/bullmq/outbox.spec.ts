import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { schedulesAndCarries } from '../jobs/scheduling';
import { sqlite } from '../outbox/sqlite';
import { until } from '../support/async';
import { isIdle, startRedis, type Redis } from './redis';

let redis: Redis;
let db: ReturnType<typeof sqlite>;
let queues: ReturnType<Redis['queue']>[];
let serial = 0;

beforeAll(async () => void (redis = await startRedis()));
beforeEach(() => {
  db = sqlite();
  queues = [`queue-${++serial}`, `queue-${serial}.exports`].map((name) => redis.queue(name));
});

const isRelayed = () => db.rows().length === 0;

schedulesAndCarries({
  imports: (options) => [
    db.outbox(),
    HooksBullMqModule.forRoot({
      connection: redis.connection,
      queueName: queues[0].name,
      ...options,
    }),
  ],
  isIdle: async () => isRelayed() && (await Promise.all(queues.map(isIdle))).every(Boolean),
  relayed: () => until(isRelayed),
});
