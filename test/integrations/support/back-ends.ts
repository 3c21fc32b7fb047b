import { randomUUID } from 'node:crypto';
import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { isIdle } from '../../bullmq/redis';
import { DIALECTS, own, SHARED_PORTS, type Dialect } from './database';
import { HOST } from './servers';

export const BACK_ENDS = ['in process', 'on BullMQ'] as const;
export type BackEndName = (typeof BACK_ENDS)[number];

/** Each of these dialects with each back end, for `describe.each`. */
export function setUps(dialects: readonly Dialect[] = DIALECTS) {
  return dialects.flatMap((dialect) => BACK_ENDS.map((backEnd) => [dialect, backEnd] as const));
}

/** An empty queue, which any number of apps may share. */
export async function createBackEnd(name: BackEndName, port: number = SHARED_PORTS.redis) {
  if (name === 'in process') return { imports: () => [], isIdle: async () => true };

  const queueName = randomUUID();
  const client = new Redis(port, HOST).on('error', () => {});
  const queue = new Queue(queueName, { connection: client }).on('error', () => {});
  await own(queue.waitUntilReady().then(() => ({ dispose: () => client.disconnect() })));
  return {
    imports: () => [HooksBullMqModule.forRoot({ connection: { host: HOST, port }, queueName })],
    queueName,
    isIdle: () => isIdle(queue),
  };
}

export type BackEnd = Awaited<ReturnType<typeof createBackEnd>>;
