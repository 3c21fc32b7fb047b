import { metrics } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { DataSource } from 'typeorm';
import { closeLater, compile, logs } from '../support/app';
import { AwardPoints, outbox, OutboxHealthController, OutboxMetrics } from './recipes/operating';
import { createDatabase, OUTBOX, type Database } from './support/database';
import { untilEmpty } from './support/outbox-app';
import { pause } from './support/pause';
import { OrderPlacedHook, providing } from './support/shop';

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

let database: Database;

beforeEach(async () => {
  database = await createDatabase('postgres');
  await database.query('CREATE TABLE done_jobs (job_id TEXT PRIMARY KEY)');
  await database.query('CREATE TABLE points (order_id TEXT)');
});

afterEach(() => metrics.disable());

async function start(ROLE: string) {
  jest.replaceProperty(process, 'env', { ...process.env, ROLE });
  const { app, hooks } = await compile({
    imports: [providing(DataSource, await database.connect()), outbox()],
    controllers: [OutboxHealthController],
    providers: [AwardPoints, OutboxMetrics],
  });
  const server = closeLater(app.createNestApplication());
  await server.listen(0, '127.0.0.1');
  return { hooks, health: async () => fetch(`${await server.getUrl()}/health/outbox`) };
}

it('the health check and the gauge show the lag of web apps, until a worker runs their rows', async () => {
  const reader = new Reader();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  const web = await start('web');
  await web.hooks.runHook(new OrderPlacedHook('a'));
  await pause(600);
  expect(await (await web.health()).json()).toMatchObject({ waiting: 1, running: 0 });

  await database.query(`UPDATE ${OUTBOX} SET available_at = available_at - 61000`);
  expect((await web.health()).status).toBe(503);
  const { scopeMetrics } = (await reader.collect()).resourceMetrics;
  expect(scopeMetrics[0].metrics[0].dataPoints[0].value).toBeGreaterThan(61_000);

  await start('worker');
  await untilEmpty(database);
  expect((await web.health()).status).toBe(200);
  expect([await database.query('SELECT * FROM points'), logs.warn]).toEqual([
    [{ order_id: 'a' }],
    [],
  ]);
});

it('the idempotent job does its work once, although it is delivered twice', async () => {
  await (await start('web')).hooks.runHook(new OrderPlacedHook('a'));
  await database.query(`CREATE TABLE copy AS SELECT * FROM ${OUTBOX}`);
  await start('worker');
  await untilEmpty(database);
  await database.query(`INSERT INTO ${OUTBOX} SELECT * FROM copy`);
  await untilEmpty(database);
  expect(await database.query('SELECT * FROM points')).toEqual([{ order_id: 'a' }]);
});
