import { setTimeout } from 'node:timers/promises';
import { install, launchApp } from './install';
import { startRedis, type Redis } from './redis';

const installed = install();
const PASSWORD = 'pa55-phrase';
const GIVES_UP = 'retryStrategy: (times) => (times > 2 ? null : 50)';

let redis: Redis;
beforeEach(async () => void (redis = await startRedis()));

const address = () => `host: '127.0.0.1', port: ${redis.port}`;
const linesOf = (output: string, level: string) =>
  output.split('\n').filter((line) => line.startsWith(`${level}:`));

async function start(connection: string, rest = '', prelude = '') {
  const app = launchApp(installed, `{ connection: ${connection}, ${rest} }`, prelude);
  await app.started();
  return app;
}

async function expectToWork(app: ReturnType<typeof launchApp>) {
  expect(await app.handOff()).toBe('stored');
  await app.ran();
}

describe('when Redis starts after the app', () => {
  it.each([
    'lazyConnect: true',
    GIVES_UP,
    'lazyConnect: true, retryStrategy: () => null, enableOfflineQueue: false',
  ])(
    'with %s, the outage logs two lines, and both producer and worker recover',
    async (options) => {
      await redis.kill();
      const app = await start(`{ ${address()}, ${options} }`);
      expect(await app.handOff()).toMatch(/Redis was not ready\. connect ECONNREFUSED/);

      await redis.start();
      await expectToWork(app);
      const output = await app.close();
      expect(linesOf(output, 'error')).toEqual([expect.stringContaining('ECONNREFUSED')]);
      expect(linesOf(output, 'log')).toEqual(['log: BullMQ: the connection to Redis is back.']);
      expect(output).not.toContain('ran 1');
      expect(output.trim().split('\n')).toHaveLength(6);
    },
  );

  it("with a lazy client of the app's own, both recover", async () => {
    await redis.kill();
    const options = `{ ${address()}, lazyConnect: true, maxRetriesPerRequest: null }`;
    const app = await start(`new ioredis.Redis(${options})`);
    await app.waitFor(/ECONNREFUSED/);
    await redis.start();
    await app.waitFor(/is back/);
    await expectToWork(app);
    expect(linesOf(await app.close(), 'error').length).toBeLessThanOrEqual(3);
  });
});

describe('when Redis is lost and comes back', () => {
  it.each([GIVES_UP, 'enableOfflineQueue: false, maxRetriesPerRequest: 0'])(
    'with %s, both producer and worker recover, and each outage is logged',
    async (options) => {
      // With this `drainDelay`, the outage outlasts BullMQ's watchdog on the waiting client.
      const app = await start(`{ ${address()}, ${options} }`, 'workerOptions: { drainDelay: 1 }');
      await expectToWork(app);
      await redis.kill();
      await app.waitFor(/ECONNREFUSED/);
      expect(await app.handOff()).toContain('HOOKS_QUEUE_UNAVAILABLE');
      await redis.start();
      await expectToWork(app);

      await redis.kill();
      await app.waitFor(/is back[^]*ECONNREFUSED/);
      await redis.start();
      await app.waitFor(/is back[^]*is back/);
      await expectToWork(app);
      expect(linesOf(await app.close(), 'error').length).toBeLessThanOrEqual(8);
    },
  );

  it.each(['before', 'after'])(
    "a client of the app's own that gives up %s the boot is named, and works once the app connects it",
    async (when) => {
      if (when === 'before') await redis.kill();
      const app = await start(
        'client',
        '',
        `import ioredis from 'ioredis';
         const client = new ioredis.Redis({ ${address()}, maxRetriesPerRequest: null, ${GIVES_UP} });
         client.on('end', () => console.log('ended'));
         process.on('SIGHUP', () => client.connect());`,
      );
      if (when === 'after') await expectToWork(app).then(redis.kill);
      await app.waitFor(/^ended/m);
      expect(await app.handOff()).toContain('has ended. Call its `connect()`');

      await redis.start();
      void app.kill('SIGHUP');
      await expectToWork(app);
      await app.close();
    },
  );
});

describe('when Redis refuses the user', () => {
  const allow = (...rules: string[]) => redis.cli('acl', 'setuser', 'app', 'on', '~*', ...rules);
  const asUser = (rest = '') =>
    `{ ${address()}, username: 'app', password: '${PASSWORD}', ${rest} }`;

  it.each([
    ['options', () => asUser('retryStrategy: () => null')],
    ['a URL', () => `{ url: 'redis://app:${PASSWORD}@127.0.0.1:${redis.port}' }`],
  ])(
    'a wrong password in %s is named but not shown, and may be put right',
    async (_, connection) => {
      await allow('+@all', '>another');
      const app = await start(connection());
      expect(await app.handOff()).toMatch(
        /^HookHandOffError: [^[]*WRONGPASS.*Check the `username`/,
      );

      await allow(`>${PASSWORD}`);
      await expectToWork(app);
      const output = await app.close();
      expect(linesOf(output, 'error')).toEqual([expect.stringContaining('WRONGPASS')]);
      expect(output).not.toContain(PASSWORD);
    },
  );

  it('a password is not shown when the server quotes it', async () => {
    await redis.kill();
    redis = await startRedis('--rename-command', 'AUTH', '', '--rename-command', 'HELLO', '');
    const app = await start(asUser());
    expect(await app.handOff()).toContain('unknown command');
    expect(await app.close()).not.toContain(PASSWORD);
  });

  it('a missing password is named', async () => {
    await redis.cli('config', 'set', 'requirepass', PASSWORD);
    const app = await start(`{ ${address()} }`);
    expect(await app.handOff()).toMatch(/NOAUTH.*Check the `username` and `password`/);
    await app.close();
  });

  it('without INFO, jobs run, and one warning names the cure', async () => {
    await allow('+@all', '-@dangerous', `>${PASSWORD}`);
    const app = await start(asUser());
    await expectToWork(app);
    const output = await app.close();
    expect(linesOf(output, 'warn')).toEqual([expect.stringContaining('Add `+info`')]);
    expect(linesOf(output, 'error')).toEqual([]);
  });

  it('without scripts, the worker asks at a slow pace, and the error holds no job', async () => {
    await allow('+@all', '-@scripting', `>${PASSWORD}`);
    const startedAt = Date.now();
    const app = await start(asUser());
    expect(await app.handOff()).toMatch(/Redis refused the job\. NOPERM.*ACL/);
    await setTimeout(1000);
    const [, refusals] = /errorstat_NOPERM:count=(\d+)/.exec(
      await redis.cli('info', 'errorstats'),
    )!;
    expect(Number(refusals)).toBeLessThan(10 + (Date.now() - startedAt) / 200);

    await allow('+@scripting');
    await expectToWork(app);
    const output = await app.close();
    expect(linesOf(output, 'error').length).toBeLessThanOrEqual(3);
    expect(output).not.toContain('private-contents');
  });
});

describe('an app that is closed during its first handshake ends cleanly', () => {
  it.each(['kill', 'freeze'] as const)('after a %s of Redis', async (lose) => {
    await redis[lose]();
    const app = await start(`{ ${address()}, enableReadyCheck: false }`);
    expect(await app.close()).not.toMatch(/^\s+at /m);
  });
});
