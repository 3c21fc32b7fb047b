import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { INestApplication } from '@nestjs/common';
import { formatHooks, HooksService } from 'nest-hooks';
import { createApp } from './create-app.js';

async function tour(app: INestApplication, dataDir: string): Promise<void> {
  const hooks = app.get(HooksService);
  const origin = await app.getUrl();
  const say = (heading: string): void => console.log(`\n# ${heading}`);
  const showFiles = async (): Promise<void> =>
    console.log(`  files on disk: ${(await readdir(join(dataDir, 'attachments'))).length}`);
  const send = async (path: string, json?: object): Promise<void> => {
    const method = json ? 'POST' : 'GET';
    const body = json && JSON.stringify(json);
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(origin + path, { method, headers, body });
    console.log(`${method} ${path} ${body ?? ''}`.trimEnd());
    console.log(`  ${response.status} ${await response.text()}`);
  };

  say('Who extends what');
  console.log(formatHooks(hooks.describe()));

  say('Other modules give a post its slug and store its attachment');
  await send('/followers', { email: 'reader@example.com' });
  await send('/posts', { title: 'Hello, hooks!', body: 'First post.', attachment: 'Notes' });
  await showFiles();

  say('Moderation refuses a post');
  await send('/posts', { title: 'Win big', body: 'Visit our casino.' });

  say('The slug is taken, so the insert fails, and the file just written is rolled back');
  await send('/posts', { title: 'Hello hooks', body: 'Again.', attachment: 'More notes' });
  await showFiles();

  say('Three modules contribute to one list of links');
  await send('/posts/hello-hooks');

  say('A deferred action has notified the follower, of the saved post only');
  await hooks.drain();
  await send('/notifications');

  say('The catch-all audit saw each hook that got as far as it');
  await send('/audit');
}

async function demo(): Promise<void> {
  const dataDir = await mkdtemp(join(tmpdir(), 'blog-demo-'));
  const app = await createApp({ dataDir }, { logger: ['error', 'warn'] });
  try {
    await app.listen(0, '127.0.0.1');
    await tour(app, dataDir);
  } finally {
    await app.close();
    await rm(dataDir, { recursive: true });
  }
}

void demo();
