import { Queue } from 'bullmq';
import { Redis as Client } from 'ioredis';
import { freePort } from '../integrations/support/servers';
import { closeLater } from '../support/app';
import { until } from '../support/async';
import { launch, tempDir } from '../support/process';

/** A real `redis-server` on a free loopback port, with an append-only file. */
export async function startRedis(...settings: string[]) {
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
    // By default Redis puts off a write while the disk is busy, and `kill` would lose it.
    '--appendfsync',
    'no',
    ...settings,
  ];
  const connection = { url: `redis://127.0.0.1:${port}` };
  let server: ReturnType<typeof launch>;
  const start = () => (server = launch('redis-server', args)).waitFor(/Ready to accept/);
  await start();
  return {
    port,
    connection,
    start,
    /** Runs one command, as the default user. */
    cli: (...command: string[]) => cli(port, ...command),
    kill: () => server.kill('SIGKILL'),
    /** The server keeps its sockets, but answers no more. */
    freeze: () => void server.kill('SIGSTOP'),
    /** BullMQ's own view of a queue. */
    queue(name = 'nest-hooks', prefix = 'bull') {
      // A client of our own can be closed by force, on BullMQ 5 as on 6.
      const client = new Client(connection.url).on('error', () => {});
      closeLater({ close: async () => client.disconnect() });
      return new Queue(name, { connection: client, prefix }).on('error', () => {});
    },
  };
}

/** A real cluster of three masters, and their addresses. */
export async function startCluster() {
  const nodes: Redis[] = [];
  const slots = [0, 5000, 10_000, 16_384];
  for (let index = 0; index < 3; index++) {
    const busPort = `${await freePort()}`;
    const node = await startRedis('--cluster-enabled', 'yes', '--cluster-port', busPort);
    await node.cli('cluster', 'addslotsrange', `${slots[index]}`, `${slots[index + 1] - 1}`);
    for (const other of nodes)
      await other.cli('cluster', 'meet', '127.0.0.1', `${node.port}`, busPort);
    nodes.push(node);
  }
  for (const node of nodes) {
    await until(async () => (await node.cli('cluster', 'info')).includes('cluster_state:ok'));
  }
  return nodes.map(({ port }) => ({ host: '127.0.0.1', port }));
}

async function cli(port: number, ...command: string[]) {
  const args = ['-e', '-h', '127.0.0.1', '-p', `${port}`, ...command];
  const { status, output } = await launch('redis-cli', args).ended;
  if (status !== 0) throw new Error(`redis-cli failed: ${output}`);
  return output;
}

export type Redis = Awaited<ReturnType<typeof startRedis>>;

export async function isIdle(queue: Queue) {
  return (await queue.getJobCountByTypes('waiting', 'active', 'delayed', 'prioritized')) === 0;
}
