import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { until } from '../support/async';
import { launch, runNode, ROOT, tempDir } from '../support/process';
import { install } from './install';
import { startRedis, type Redis } from './redis';

const RECIPES = join(__dirname, 'recipes');
const ADMIN_TOKEN = 'for-this-test';
const installed = install();
const home = join(installed, 'recipes');

let redis: Redis;
let REPORTS_DIR: string;

beforeAll(async () => {
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  const { status, output } = await runNode(tsc, '-p', RECIPES, '--outDir', home);
  if (status !== 0) throw new Error(`The recipes do not compile:\n${output}`);
  // A copy, so that these packages find the chosen BullMQ above them.
  for (const path of ['package.json', 'node_modules'])
    cpSync(join(RECIPES, path), join(home, path), { recursive: true });
  symlinkSync(installed, join(home, 'node_modules/nest-hooks'));
});

beforeEach(async () => {
  redis = await startRedis();
  REPORTS_DIR = join(tempDir(), 'reports');
});

function run(script: string, env = {}) {
  const shared = { REDIS_URL: redis.connection.url, PORT: '0', ADMIN_TOKEN, REPORTS_DIR };
  return launch(process.execPath, [join(home, script)], { ...shared, ...env });
}

async function startWeb(env = {}) {
  const [, origin] = await run('main.js', env).waitFor(/Listening on (\S+)\n/);
  return (method: string, path: string, token = ADMIN_TOKEN) =>
    fetch(origin + path, { method, headers: { authorization: `Bearer ${token}` } });
}

/** An app with one failed job, whose cause has been mended. */
async function withFailedJob() {
  const request = await startWeb({ ROLE: 'worker' });
  const queue = redis.queue('nest-hooks.exports');
  await request('POST', '/reports/1');
  await until(() => queue.getFailedCount());
  mkdirSync(REPORTS_DIR);
  return { request, queue };
}

/** The role of the process that has written the report. */
const reportWriter = async () => {
  const report = join(REPORTS_DIR, '1');
  await until(() => existsSync(report) && readFileSync(report, 'utf8'));
  return readFileSync(report, 'utf8');
};

it('a worker-only process runs the jobs that the web process stores', async () => {
  mkdirSync(REPORTS_DIR);
  const request = await startWeb();
  await request('POST', '/reports/1');
  expect(await redis.queue('nest-hooks.exports').getWaitingCount()).toBe(1);

  const worker = run('worker.js', { ROLE: 'worker' });
  expect(await reportWriter()).toBe('worker');
  expect((await worker.kill('SIGTERM')).output).not.toMatch(/ERROR|WARN/);
});

it('Bull Board shows an admin every queue, and retries a failed job', async () => {
  const { request } = await withFailedJob();
  for (const path of ['', '/api/queues'])
    expect((await request('GET', `/admin/queues${path}`, 'wrong')).status).toBe(401);
  expect(await (await request('GET', '/admin/queues')).text()).toContain('<html');

  const api = '/admin/queues/api/queues';
  const listing = await request('GET', `${api}?activeQueue=nest-hooks.exports&status=failed`);
  const { queues } = (await listing.json()) as any;
  expect(queues).toMatchObject([
    { name: 'nest-hooks' },
    { name: 'nest-hooks.exports', jobs: [{ name: 'export-report' }] },
  ]);
  await request('PUT', `${api}/nest-hooks.exports/${queues[1].jobs[0].id}/retry`);
  expect(await reportWriter()).toBe('worker');
});

it.each(['?action=export-report', ''])('failed jobs are retried: %j', async (query) => {
  const { request, queue } = await withFailedJob();
  await request('POST', '/reports/retries?action=another');
  expect(await queue.getFailedCount()).toBe(1);
  await request('POST', `/reports/retries${query}`);
  expect([await reportWriter(), await queue.getFailedCount()]).toEqual(['worker', 0]);
});

it('the health check gives the counts, and follows Redis down and up', async () => {
  const request = await startWeb();
  await request('POST', '/reports/1');
  expect(await (await request('GET', '/health')).json()).toMatchObject({
    status: 'ok',
    info: { 'nest-hooks': { waiting: 0 }, 'nest-hooks.exports': { waiting: 1, failed: 0 } },
  });
  await redis.kill();
  expect((await request('GET', '/health')).status).toBe(503);
  await redis.start();
  await until(async () => (await request('GET', '/health')).ok);
});

it('with no Redis, the same app starts, is healthy, and runs its jobs itself', async () => {
  mkdirSync(REPORTS_DIR);
  const request = await startWeb({ REDIS_URL: '' });
  await request('POST', '/reports/1');
  expect([await reportWriter(), (await request('GET', '/health')).status]).toEqual(['web', 200]);
});
