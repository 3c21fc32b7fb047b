// CI has no MongoDB. To run this, name the server's program:
// MONGOD=/path/to/mongod npm run test:integrations -- --testMatch '**/by-hand/mongoose-transaction.ts'
import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import os from 'node:os';
import { join } from 'node:path';
import { createConnection, mongo, Schema, type Connection, type Model } from 'mongoose';
import { action, boot, job } from '../../support/app';
import { failureOf, raise, until } from '../../support/async';
import { hooksOptions } from '../recipes/mongoose-transaction';
import { HOST } from '../support/servers';
import { OrderPlacedHook } from '../support/shop';

let folder: string;
let server: ChildProcess;
let connection: Connection;
let Note: Model<any>;

beforeAll(async () => {
  if (!process.env.MONGOD) throw new Error('Set MONGOD to the path of `mongod`.');
  const probe = createServer().listen(0, HOST);
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');

  folder = mkdtempSync(join(os.tmpdir(), 'mongo-'));
  const place = ['--dbpath', folder, '--bind_ip', HOST, '--port', `${port}`, '--nounixsocket'];
  server = spawn(process.env.MONGOD, [...place, '--replSet', 'shop'], { stdio: 'ignore' });
  const url = `mongodb://${HOST}:${port}/shop?directConnection=true`;
  // The driver would load `os` with `import()`, which fails under Jest.
  const options = { runtimeAdapters: { os } };
  const client = await mongo.MongoClient.connect(url, options);
  const admin = client.db('admin');
  const members = [{ _id: 0, host: `${HOST}:${port}` }];
  await admin.command({ replSetInitiate: { _id: 'shop', members } });
  await until(async () => (await admin.command({ hello: 1 })).isWritablePrimary);
  await client.close();

  connection = await createConnection(url, options).asPromise();
  Note = connection.model('Note', new Schema({ _id: String, count: Number }));
  await Note.init();
});

afterAll(async () => {
  await connection?.close();
  if (!server) return;
  server.kill('SIGKILL');
  await once(server, 'exit');
  rmSync(folder, { recursive: true });
});

beforeEach(() => Note.deleteMany());

const write = (session, _id: string) => Note.create([{ _id }], { session });

async function open() {
  const on = [OrderPlacedHook];
  const calls: string[] = [];
  const { hooks } = await boot(
    [
      action('reserve', { on }, async ({ id }, { transaction, onRollback }) => {
        onRollback(() => void calls.push(`rollback ${id}`));
        await write(transaction, `stock ${id}`);
      }),
      action('evict', { on, afterCommit: true }, ({ id }) => void calls.push(`evict ${id}`)),
      job('points', { on, transactional: true }, async ({ id }, { transaction }) => {
        await write(transaction, `points ${id}`);
      }),
    ],
    hooksOptions(connection),
  );
  const save = (id: string, rest: (session) => unknown = () => {}) =>
    hooks.transaction(async (session) => {
      await write(session, `order ${id}`);
      await hooks.runHook(new OrderPlacedHook(id));
      await rest(session);
    });
  async function outcome() {
    await hooks.drain();
    return { notes: (await Note.distinct('_id')).sort(), calls };
  }
  return { hooks, save, outcome };
}

const SAVED = ['order a', 'points a', 'stock a'];
const UNDONE = { notes: [], calls: ['rollback a'] };

it('commits the save with its inline writes, and then runs the rest', async () => {
  const { save, outcome } = await open();
  await save('a');
  expect(await outcome()).toEqual({ notes: SAVED, calls: ['evict a'] });
});

it.each([
  ['throws', () => raise(new Error('declined')), 'declined'],
  ['aborts the transaction', (session) => session.abortTransaction(), 'abortTransaction'],
])('leaves nothing if the work %s', async (_, rest, message) => {
  const { save, outcome } = await open();
  expect((await failureOf(save('a', rest))).message).toContain(message);
  expect(await outcome()).toEqual(UNDONE);
});

it('refuses a savepoint', async () => {
  const { hooks, save, outcome } = await open();
  await expect(save('a', () => hooks.transaction(() => {}))).rejects.toThrow('no savepoints');
  expect(await outcome()).toEqual(UNDONE);
});

it('runs the work again after a conflict, and only the last try counts', async () => {
  const { save, outcome } = await open();
  await Note.create({ _id: 'total', count: 0 });
  const add = (session?) => Note.updateOne({ _id: 'total' }, { $inc: { count: 1 } }, { session });
  let tries = 0;
  await save('a', async (session) => {
    if (++tries === 1) await add();
    await add(session);
  });
  expect(await outcome()).toEqual({ notes: [...SAVED, 'total'], calls: ['rollback a', 'evict a'] });
});

it('runs the work again if it has caught a write error', async () => {
  const { save, outcome } = await open();
  let tries = 0;
  await save('a', (session) => ++tries < 3 && write(session, 'order a').catch(() => {}));
  expect(await outcome()).toEqual({ notes: SAVED, calls: ['rollback a', 'rollback a', 'evict a'] });
});
