import { once } from 'node:events';
import { createServer } from 'node:net';
import { Queue } from 'bullmq';
import { closeLater } from '../support/app';
import { launch, tempDir } from '../support/process';

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as { port: number };
  await once(server.close(), 'close');
  return port;
}

/** A real `redis-server` on a free loopback port, with an append-only file. */
export async function startRedis() {
  const port = await freePort();
  const args = [
    '--bind',
    '127.0.0.1',
    '--port',
    `${port}`,
    '--dir',
    tempDir(),
    '--save',
    '',
    '--appendonly',
    'yes',
  ];
  const connection = { url: `redis://127.0.0.1:${port}` };
  let server: ReturnType<typeof launch>;
  const start = () => (server = launch('redis-server', args)).waitFor(/Ready to accept/);
  await start();
  return {
    connection,
    start,
    kill: () => server.kill('SIGKILL'),
    /** The server keeps its sockets, but answers no more. */
    freeze: () => void server.kill('SIGSTOP'),
    /** BullMQ's own view of a queue. */
    queue(name = 'nest-hooks', prefix = 'bull') {
      const queue = new Queue(name, { connection, prefix }).on('error', () => {});
      closeLater({ close: () => queue.getBackend().close(true) });
      return queue;
    },
  };
}

export type Redis = Awaited<ReturnType<typeof startRedis>>;

export async function isIdle(queue: Queue) {
  return (await queue.getJobCountByTypes('waiting', 'active', 'delayed', 'prioritized')) === 0;
}
