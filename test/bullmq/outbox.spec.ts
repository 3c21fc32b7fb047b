import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { schedulesAndCarries } from '../jobs/scheduling';
import { sqlite } from '../outbox/sqlite';
import { boot, job } from '../support/app';
import { until } from '../support/async';
import { JOB_V1, OrderPlacedHook } from '../support/job-v1';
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

it('a job that an earlier release has passed to Redis runs, although its action now keeps to the table', async () => {
  await queues[0].add(JOB_V1.action, JOB_V1);
  db.all('CREATE TABLE receipts (id INTEGER)');
  const transaction = (work) => db.transaction(() => work(db));
  const options = { on: [OrderPlacedHook], transactional: true, ordered: { key: () => '' } };
  const handle = (_, context) => context.transaction.query('INSERT INTO receipts VALUES (1)');
  const { reported } = await boot([job(JOB_V1.action, options, handle)], {}, [
    db.outbox({ transaction }),
    HooksBullMqModule.forRoot({ connection: redis.connection, queueName: queues[0].name }),
  ]);
  await until(() => isIdle(queues[0]));
  expect([db.all('SELECT id FROM receipts'), reported]).toEqual([[{ id: 1 }], []]);
});
