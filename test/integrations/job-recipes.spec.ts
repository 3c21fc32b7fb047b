import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { HooksBullMqQueues } from 'nest-hooks/bullmq';
import { fromTypeOrm, HooksOutbox, HooksOutboxModule } from 'nest-hooks/outbox';
import { action, boot, job, logs } from '../support/app';
import { failureOf, raise, until } from '../support/async';
import { OrderImport, OrdersImportedHook } from './recipes/jobs/import';
import { PaymentReceivedHook, Payments } from './recipes/jobs/inbox';
import { Mailer } from './recipes/jobs/mailer';
import { PartnerRateLimit } from './recipes/jobs/rate-limit';
import { Receipts } from './recipes/jobs/rename';
import { OrderPaidHook, RemindToPay } from './recipes/jobs/timer';
import { OrderChangedHook, SendWebhook } from './recipes/jobs/webhook';
import { BACK_ENDS, createBackEnd } from './support/back-ends';
import { createDatabase, own, type Database } from './support/database';
import { untilEmpty } from './support/outbox-app';
import { HOST } from './support/servers';
import { ids, OrderPlacedHook } from './support/shop';

const AN_HOUR = 3_600_000;

async function open(database: Database, providers, { imports = [], relay = true }: any = {}) {
  const options = { ...fromTypeOrm(await database.connect()), pollInterval: 20, relay };
  const modules = [HooksOutboxModule.forRoot(options), ...imports];
  const started = await boot([Mailer, ...providers], {}, modules);
  const outbox: HooksOutbox = started.app.get(HooksOutbox);
  const save = (hook: object) => started.hooks.transaction(() => started.hooks.runHook(hook));
  return { ...started, outbox, save, sent: started.app.get(Mailer).sent as string[] };
}

describe('webhooks', () => {
  type Answer = [status: number, headers?: Record<string, string>];

  /** The partner gives each order its answers in turn, and then 200. */
  async function openWithPartner(answers: Record<string, Answer[]>) {
    const calls: { id: string; status: string; key: unknown }[] = [];
    const server = createServer((request, response) => {
      void json(request).then((body: any) => {
        calls.push({ ...body, key: request.headers['idempotency-key'] });
        response.writeHead(...(answers[body.id]?.shift() ?? [200])).end('text');
      });
    });
    const dispose = () => server.close().closeAllConnections();
    await own(once(server.listen(0, HOST), 'listening').then(() => ({ dispose })));
    const useValue = `http://${HOST}:${(server.address() as AddressInfo).port}/`;
    const database = await createDatabase('postgres');
    const app = await open(database, [SendWebhook, { provide: 'PARTNER_URL', useValue }]);
    return { ...app, database, callsOf: (order) => calls.filter(({ id }) => id === order) };
  }

  it('wait as long as Retry-After says, up to an hour, and spend no attempt', async () => {
    const start = Date.now();
    const date = new Date(start + AN_HOUR / 2).toUTCString();
    const { hooks, outbox, save, reported } = await openWithPartner({
      seconds: [[429, { 'retry-after': '600' }]],
      date: [[503, { 'retry-after': date }]],
      years: [[429, { 'retry-after': '9999999999' }]],
    });
    for (const id of ['seconds', 'date', 'years']) await save(new OrderChangedHook(id, 'paid'));
    await hooks.drain();

    const rows = await outbox.list();
    expect(rows).toMatchObject(rows.map(() => ({ state: 'delayed', attemptsMade: 0 })));
    const tensOfMinutes = rows.map(({ dueAt }) => Math.round((+dueAt! - start) / 600_000));
    expect([tensOfMinutes, reported]).toEqual([[1, 3, 6], []]);
  });

  it('keep their order and their key through more refusals than attempts', async () => {
    const refusals = Array.from({ length: 13 }, (): Answer => [429, { 'retry-after': '600' }]);
    const { hooks, outbox, save, callsOf, database } = await openWithPartner({ a: refusals });
    for (const status of ['created', 'paid', 'shipped']) {
      for (const id of ['a', 'b']) await save(new OrderChangedHook(id, status));
    }
    await hooks.drain();
    expect([callsOf('a').length, callsOf('b').length]).toEqual([1, 3]);

    await until(async () => {
      await outbox.runNow({ action: 'send-webhook', key: 'a' });
      return (await database.rows()) === 0;
    });
    const statuses = callsOf('a').map(({ status }) => status);
    expect(statuses).toEqual([...Array(14).fill('created'), 'paid', 'shipped']);
    expect(new Set(callsOf('a').map(({ key }) => key)).size).toBe(3);
  });

  it('spend an attempt on any other answer', async () => {
    const always = (...answer: Answer) => Array<Answer>(12).fill(answer);
    const answers = {
      error: always(500, { 'retry-after': '600' }),
      bare: always(429),
      zero: always(429, { 'retry-after': '0' }),
      text: always(429, { 'retry-after': 'soon' }),
      moved: always(302, { location: '/' }),
    };
    const { outbox, save, database } = await openWithPartner(answers);
    for (const id of Object.keys(answers)) await save(new OrderChangedHook(id, 'paid'));
    await until(async () => (await outbox.list()).every(({ attemptsMade }) => attemptsMade > 0));
    expect((await outbox.list()).map(({ error }) => error)).toEqual(
      [500, 429, 429, 429, 302].map((status) => `The partner has answered ${status}.`),
    );
    // Or the shutdown would wait for their retries.
    await until(async () => {
      await outbox.cancel({ action: 'send-webhook' });
      return (await database.rows()) === 0;
    });
  });
});

it('a rate limit holds for one queue, across apps', async () => {
  const backEnd = await createBackEnd('on BullMQ');
  const done = { partner: 0, mail: 0 };
  const on = [OrderPlacedHook];
  const start = () =>
    boot(
      [
        PartnerRateLimit,
        job('partner', { on, queue: 'partner' }, () => void done.partner++),
        job('mail', { on }, () => void done.mail++),
      ],
      { defer: { queues: { partner: {} } } },
      backEnd.imports(),
    );
  const [{ app, hooks }] = [await start(), await start()];
  for (const id of ids('order', 25)) await hooks.runHook(new OrderPlacedHook(id));

  const queue = app.get(HooksBullMqQueues).get('partner');
  await until(
    async () => done.mail === 25 && done.partner >= 10 && !(await queue.getActiveCount()),
  );
  expect([done.partner, await queue.getWaitingCount()]).toEqual([10, 15]);
  expect(await queue.getRateLimitTtl()).toBeGreaterThan(0);
});

describe.each(BACK_ENDS)('with the outbox, %s', (name) => {
  async function createSite() {
    const [database, backEnd] = [await createDatabase('postgres'), await createBackEnd(name)];
    const start = (providers, relay = true) =>
      open(database, providers, { imports: backEnd.imports(), relay });
    const settled = () => untilEmpty(database).then(() => until(backEnd.isIdle));
    return { database, start, settled };
  }

  it('a payment cancels the timer of its order, but only if it commits', async () => {
    const { database, start, settled } = await createSite();
    const { app, hooks, outbox, save, sent } = await start([RemindToPay]);
    for (const id of ['paid', 'undone', 'unpaid']) await save(new OrderPlacedHook(id));
    await save(new OrderPaidHook('paid'));
    const undone = hooks.transaction(async () => {
      await hooks.runHook(new OrderPaidHook('undone'));
      throw new Error('declined');
    });
    await expect(undone).rejects.toThrow('declined');
    await hooks.drain();
    expect(sent).toEqual([]);

    // A day passes.
    if (name === 'in process') {
      await outbox.runNow({ action: 'remind-to-pay' });
    } else {
      await untilEmpty(database);
      await app.get(HooksBullMqQueues).get().promoteJobs();
    }
    await settled();
    expect(sent.toSorted()).toEqual(['reminder undone', 'reminder unpaid']);
  });

  it('a renamed action runs the jobs of its old name, and makes no more of them', async () => {
    const { start, settled } = await createSite();
    const before = await start([job('mail', { on: [OrderPlacedHook] }, raise)], false);
    await before.save(new OrderPlacedHook('old'));
    await before.app.close();

    const web = await start([Receipts], false);
    await web.save(new OrderPlacedHook('new'));
    expect((await web.outbox.list()).map((row) => row.action)).toEqual(['mail', 'send-receipt']);
    await web.app.close();

    const { sent, reported } = await start([Receipts]);
    await settled();
    expect([sent.toSorted(), reported]).toEqual([['receipt new', 'receipt old'], []]);
  });
});

it('an import has one job for each 500 ids, and none if a later batch fails', async () => {
  const database = await createDatabase('postgres');
  const batches: string[][] = [];
  const index = job('index', { on: [OrdersImportedHook] }, (hook) => void batches.push(hook.ids));
  const { app, hooks } = await open(database, [OrderImport, index]);
  const orders = ids('order', 1200).map((id) => ({ id }));

  const error = await failureOf(app.get(OrderImport).run([...orders, orders[0]]));
  expect(error.message).toContain('duplicate key');
  await hooks.drain();
  expect([await database.orders(), batches]).toEqual([[], []]);

  await app.get(OrderImport).run(orders);
  await hooks.drain();
  expect(batches.map(({ length }) => length).sort((a, b) => a - b)).toEqual([200, 500, 500]);
  expect(batches.flat().sort()).toEqual(await database.orders());
});

it('a message counts once, however often it comes, and a failed try does not count', async () => {
  const database = await createDatabase('postgres');
  await database.query('CREATE TABLE inbox (id TEXT PRIMARY KEY)');
  await database.query('CREATE TABLE points (order_id TEXT)');
  const check = jest.fn().mockRejectedValueOnce(new Error('not now'));
  const providers = [Payments, action('check', { on: [PaymentReceivedHook] }, () => check())];
  const apps = [await open(database, providers), await open(database, providers)];
  const receive = (at, id) => apps[at % 2].app.get(Payments).receive({ id, orderId: `of ${id}` });

  await expect(receive(0, 'a')).rejects.toThrow('not now');
  await Promise.all(['a', 'a', 'a', 'a', 'b', 'b'].map((id, at) => receive(at, id)));
  await untilEmpty(database);
  await receive(0, 'a');
  await untilEmpty(database);
  const points = await database.query('SELECT order_id FROM points ORDER BY 1');
  expect([points, logs.warn]).toEqual([[{ order_id: 'of a' }, { order_id: 'of b' }], []]);
});
