import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Queue } from 'bullmq';
import { Cluster, Redis as Client } from 'ioredis';
import { HooksBullMqModule, HooksBullMqQueues } from 'nest-hooks/bullmq';
import { BullMqConnection } from '../../lib/bullmq/connection/bullmq-connection';
import { boot, closeLater, compile, job, logOf, logs, Ping } from '../support/app';
import { failureOf, gate, until } from '../support/async';
import { ROOT } from '../support/process';
import { BULLMQ_MODULES } from './chosen-bullmq.js';
import { install, launchApp } from './install';
import { startCluster, startRedis, type Redis } from './redis';

const BULLMQ_6 = join(ROOT, 'node_modules');

let redis: Redis;
beforeAll(async () => void (redis = await startRedis()));

const start = (options, handle?) =>
  boot([job('work', {}, handle)], {}, [HooksBullMqModule.forRoot(options)]);

function closedLater<T extends { disconnect(): void }>(client: T) {
  closeLater({ close: async () => client.disconnect() });
  return client;
}

/** What an app prints that must not get as far as starting. */
async function bootFailure(
  dir: string,
  options = JSON.stringify({ connection: redis.connection }),
  prelude = '',
) {
  const app = launchApp(dir, options, prelude);
  const limit = setTimeout(() => void app.kill('SIGKILL'), 20_000);
  const { status, output } = await app.ended.finally(() => clearTimeout(limit));
  expect({ status, output }).toMatchObject({ status: 1 });
  return output;
}

it('the specs and their child processes load the chosen BullMQ', async () => {
  const { version } = require(join(BULLMQ_MODULES, 'bullmq/package.json'));
  expect(redis.queue().metaValues.version).toBe(`bullmq:${version}`);

  const app = launchApp(
    install(),
    JSON.stringify({ connection: redis.connection, queueName: 'v' }),
  );
  await app.started();
  await until(() => redis.cli('exists', 'bull:v:meta').then(Number));
  expect(await redis.cli('hget', 'bull:v:meta', 'version')).toBe(`bullmq:${version}\n`);
  await app.close();
});

describe('the boot fails, with the cure,', () => {
  it('on BullMQ 6 without ioredis', async () => {
    const dir = install({ without: ['bullmq', 'ioredis'] });
    // A copy, since through a link BullMQ would find the ioredis beside it.
    for (const path of ['bullmq/package.json', 'bullmq/dist/cjs']) {
      cpSync(join(BULLMQ_6, path), join(dir, 'node_modules', path), { recursive: true });
    }
    expect(await bootFailure(dir)).toContain('Run `npm install ioredis`');
  });

  it.each([
    ['an older one', ''],
    ['5.57.0', "get metaValues() { return { version: 'bullmq:5.57.0' }; }"],
    ['7.0.0', "get metaValues() { return { version: 'bullmq:7.0.0' }; }"],
  ])('on a BullMQ that it cannot use: %s', async (version, member) => {
    const dir = install({ without: ['bullmq'] });
    mkdirSync(join(dir, 'node_modules/bullmq'));
    writeFileSync(
      join(dir, 'node_modules/bullmq/index.js'),
      `exports.Worker = class {}; exports.Queue = class { ${member} };`,
    );
    expect(await bootFailure(dir)).toContain(
      `the app has ${version}. Run \`npm install bullmq@5\``,
    );
  });

  it.each([
    ['options', () => ({ ...redis.connection, keyPrefix: 'app:' })],
    ['a URL', () => ({ url: `${redis.connection.url}?keyPrefix=app:` })],
    ['a client', () => new Client(redis.connection.url, { keyPrefix: 'app:', lazyConnect: true })],
    [
      'a cluster',
      () =>
        new Cluster([{ host: '127.0.0.1', port: redis.port }], {
          lazyConnect: true,
          redisOptions: { keyPrefix: 'app:' },
        }),
    ],
  ])('on a keyPrefix in %s', async (_, connection) => {
    await expect(start({ connection: connection() })).rejects.toThrow(/`keyPrefix`.*`prefix`/);
  });

  it('on a client that limits its retries, unless the app only enqueues', async () => {
    const connection = closedLater(new Client(redis.connection.url));
    await expect(start({ connection })).rejects.toThrow('`maxRetriesPerRequest: null`');
    await logOf((await start({ connection, queueName: 'limited', worker: false })).hooks);
    expect(await redis.queue('limited').getWaitingCount()).toBe(1);
  });

  it('on a malformed URL, whose password it does not show', async () => {
    const url = 'redis://app:pa55-phrase@[127.0.0.1';
    const output = await bootFailure(install(), JSON.stringify({ connection: { url } }));
    expect(output).toContain('no client can be made from `connection`');
    expect(output).not.toContain('pa55-phrase');
  });
});

describe("with PostgreSQL as BullMQ 6's default back end", () => {
  const prelude = `import { createPostgresBackend, setDefaultBackendFactory } from 'bullmq';
    setDefaultBackendFactory(createPostgresBackend);`;
  const dir = install({ bullmqFrom: BULLMQ_6 });

  it('a PostgreSQL connection is refused', async () => {
    const connection = { connectionString: `postgres://127.0.0.1:${redis.port}/app` };
    expect(await bootFailure(dir, JSON.stringify({ connection }), prelude)).toContain(
      'PostgreSQL back end is not supported. Pass a Redis `connection`',
    );
  });

  it('a Redis connection works', async () => {
    const options = JSON.stringify({ connection: redis.connection, queueName: 'beside' });
    const app = launchApp(dir, options, prelude);
    await app.started();
    expect(await app.handOff()).toBe('stored');
    await app.ran();
    await app.close();
  });
});

describe('on Redis Cluster', () => {
  let nodes: Awaited<ReturnType<typeof startCluster>>;
  beforeAll(async () => void (nodes = await startCluster()));
  const cluster = () => new Cluster(nodes, { lazyConnect: true });

  it.each([{}, { prefix: 'app' }, { prefix: '{}' }])(
    '%j fails the boot, with the cure',
    async (options) => {
      await expect(start({ connection: cluster(), ...options })).rejects.toThrow(
        /CROSSSLOT.*Set `prefix: '\{bull\}'`/,
      );
    },
  );

  it.each([
    [{ prefix: '{bull}' }, '{bull}:nest-hooks:id'],
    [{ queueName: '{hooks}' }, 'bull:{hooks}:id'],
  ])('with %j, jobs run under the keys that it names', async (options, key) => {
    const connection = cluster();
    const done = gate();
    const { app, hooks } = await start({ connection, ...options }, () => done.open());
    closedLater(connection);
    await logOf(hooks);
    await done;
    await app.close();
    expect([await connection.get(key), logs.error]).toEqual(['1', []]);
  });

  it.each([{ prefix: '{app}' }, { queueName: '{debounced}' }])(
    'with %j, a named queue debounces',
    async (options) => {
      const connection = cluster();
      const handle = jest.fn();
      const debounce = { key: () => '{another tag}', wait: 1000 };
      const { app, hooks } = await boot(
        [job('work', { queue: 'exports', debounce }, handle)],
        { defer: { queues: { exports: {} } } },
        [HooksBullMqModule.forRoot({ connection, ...options })],
      );
      closedLater(connection);
      await Promise.all([1, 2, 3].map((id) => hooks.runHook(Object.assign(new Ping(), { id }))));
      await until(() => handle.mock.calls.length);
      await app.close();
      expect([handle.mock.calls.map(([{ id }]) => id), logs.error]).toEqual([[3], []]);
    },
  );

  it.each(['{a}', '{b}', '{c}'])('under %s, obliterate() leaves no key', async (prefix) => {
    const connection = cluster();
    const { app, hooks } = await boot([job('work', { debounce: { key: () => 'post' } })], {}, [
      HooksBullMqModule.forRoot({ connection, prefix, worker: false }),
    ]);
    closedLater(connection);
    await logOf(hooks);
    const keys = async () => {
      const found = connection.nodes('master').map((node) => node.keys(`${prefix}*`));
      return (await Promise.all(found)).flat();
    };
    expect(await keys()).toContain(`${prefix}:nest-hooks:debounce:index`);
    await app.get(HooksBullMqQueues).get().obliterate();
    expect(await keys()).toEqual([]);
  });

  it('a plain connection to one node is told the cure at a hand-off', async () => {
    const { hooks } = await start({ connection: nodes[0], worker: false });
    expect((await failureOf(logOf(hooks))).message).toMatch(
      /(CROSSSLOT|MOVED).*(`prefix|`Cluster`)/,
    );
  });
});

it('an app that is built but not started opens no connection', async () => {
  const fresh = await startRedis();
  const { app } = await compile({
    imports: [HooksBullMqModule.forRoot({ connection: fresh.connection })],
  });
  await app.close();
  expect(await fresh.cli('info', 'stats')).toMatch(/total_connections_received:1\s/);
});

it('a Queue that was made while Redis was down works once it is up, and after an outage', async () => {
  const flaky = await startRedis();
  await flaky.kill();
  const options = { ...flaky.connection, lazyConnect: true, retryStrategy: () => null };
  const connection = closeLater(await BullMqConnection.create(options, 'bull'));
  const queue = connection.createQueue('held', {});
  expect(queue).toBeInstanceOf(Queue);

  for (const count of [1, 2]) {
    await until(() => logs.error.length >= count && !connection.isReady);
    await flaky.start();
    await until(() => connection.isReady);
    await queue.add('job', {});
    expect(await queue.getWaitingCount()).toBe(count);
    await flaky.kill();
  }
});
