// Drives the sample over loopback, with some saves failing, then checks that what is stored agrees
// exactly with the responses. SECONDS sets the duration.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { Agent, request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { json } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import sqlite from 'node-sqlite3-wasm';

const SECONDS = Number(process.env.SECONDS ?? 30);
const CONNECTIONS = 50;
const FOLLOWERS = ['a@example.com', 'b@example.com'];

const dataDir = mkdtempSync(join(tmpdir(), 'blog-load-'));
const env = { ...process.env, PORT: '0', DATA_DIR: dataDir, REDIS_URL: '', NO_COLOR: '1' };
let blog;
process.on('exit', () => {
  blog?.kill('SIGKILL');
  rmSync(dataDir, { recursive: true, force: true });
});

/** Gives the origin that it listens on. */
function startBlog() {
  blog = spawn(process.execPath, ['sample/dist/main.js'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  return new Promise((resolve) => {
    createInterface(blog.stdout).on('line', (line) => {
      const [, url] = /Listening on (\S+)/.exec(line) ?? [];
      if (url) resolve(url);
    });
  });
}

/** Gives the number of jobs that are left in the outbox. */
async function stopBlog() {
  blog.kill('SIGTERM');
  await once(blog, 'exit');
  return select('SELECT id FROM nest_hooks_outbox').length;
}

function select(sql) {
  const database = new sqlite.Database(join(dataDir, 'blog.sqlite'));
  const found = database.all(sql);
  database.close();
  return found;
}

const origin = await startBlog();
const agent = new Agent({ keepAlive: true, maxSockets: CONNECTIONS });
async function post(path, body) {
  const headers = { 'content-type': 'application/json' };
  const sent = request(origin + path, { method: 'POST', agent, headers }).end(JSON.stringify(body));
  const [response] = await once(sent, 'response');
  return { status: response.statusCode, body: await json(response) };
}

/** Of ten posts, one is refused by moderation, and two fail at the insert, after their file is written. */
function draft(number) {
  const kind = number % 10;
  return {
    title: `Post ${kind >= 8 ? number - 2 : number}`,
    body: kind === 0 ? 'Visit our casino.' : 'Text',
    attachment: kind % 3 === 1 ? undefined : 'Notes',
  };
}

for (const email of FOLLOWERS) await post('/followers', { email });
const answers = [];
const deadline = performance.now() + SECONDS * 1000;
let drafts = 0;
await Promise.all(
  Array.from({ length: CONNECTIONS }, async () => {
    while (performance.now() < deadline) answers.push(await post('/posts', draft(drafts++)));
  }),
);
agent.destroy();

// The jobs share the sample's one connection with 50 writers, so they fall behind.
const backlog = await stopBlog();
for (let left = backlog, starts = 0; left > 0; left = await stopBlog()) {
  assert.ok(++starts <= 20, `${left} jobs are still in the outbox.`);
  await startBlog();
  await setTimeout(10_000);
}

const rows = select('SELECT * FROM posts');
const notifications = select('SELECT * FROM notifications');
const files = readdirSync(join(dataDir, 'attachments'));

const withStatus = (status) => answers.filter((answer) => answer.status === status);
const saved = withStatus(201).map(({ body }) => body);
const agree = (stored, answered) => {
  const sorted = (items) =>
    items.map((item) => JSON.stringify(item)).toSorted((a, b) => a.localeCompare(b));
  assert.deepEqual(sorted(stored), sorted(answered));
};
console.log(
  `${answers.length} requests in ${SECONDS} s on ${CONNECTIONS} connections: ` +
    `${saved.length} saved, ${withStatus(409).length} failed at the insert, ` +
    `${withStatus(422).length} refused by moderation.\n` +
    `${backlog} jobs waited in the outbox for a later start.\n` +
    `${rows.length} rows, ${files.length} files, ${notifications.length} notifications.`,
);
assert.deepEqual(new Set(answers.map(({ status }) => status)), new Set([201, 409, 422]));
agree(
  rows.map(({ id, slug }) => [id, slug]),
  saved.map(({ id, slug }) => [id, slug]),
);
agree(
  files,
  saved.flatMap(({ attachmentFile }) => attachmentFile ?? []),
);
agree(
  notifications.map(({ postId, email }) => [postId, email]),
  saved.flatMap(({ id }) => FOLLOWERS.map((email) => [id, email])),
);
console.log('Rows, files and notifications agree exactly with the responses.');
