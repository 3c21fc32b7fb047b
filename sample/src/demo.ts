import { spawnSync } from 'node:child_process';
import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { formatHooks, HooksService } from 'nest-hooks';
import { createApp } from './create-app.js';
import { FollowersService } from './followers/followers.service.js';
import { Partner } from './syndication/partner.js';

interface Blog {
  readonly hooks: HooksService;
  readonly followers: FollowersService;
  readonly partner: Partner;
  readonly send: (path: string, json?: object) => Promise<void>;
  readonly showFiles: () => Promise<void>;
}

const say = (heading: string): void => console.log(`\n# ${heading}`);

async function withBlog(dataDir: string, visit: (blog: Blog) => Promise<void>): Promise<void> {
  const app = await createApp({ dataDir, lease: 1000 }, { logger: ['error', 'warn'] });
  const showFiles = async (): Promise<void> =>
    console.log(`  files on disk: ${(await readdir(join(dataDir, 'attachments'))).length}`);
  const send = async (path: string, json?: object): Promise<void> => {
    const method = json ? 'POST' : 'GET';
    const body = json && JSON.stringify(json);
    const headers = { 'content-type': 'application/json' };
    const response = await fetch((await app.getUrl()) + path, { method, headers, body });
    console.log(`${method} ${path} ${body ?? ''}`.trimEnd());
    console.log(`  ${response.status} ${await response.text()}`);
    if (response.headers.has('x-cache')) console.log(`  cache: ${response.headers.get('x-cache')}`);
  };
  try {
    await app.listen(0, '127.0.0.1');
    await visit({
      hooks: app.get(HooksService),
      followers: app.get(FollowersService),
      partner: app.get(Partner),
      send,
      showFiles,
    });
  } finally {
    await app.close();
  }
}

async function tour({ hooks, partner, send, showFiles }: Blog): Promise<void> {
  say('Who extends what');
  console.log(formatHooks(hooks.describe()));

  say('The list of posts is cached');
  await send('/posts');
  await send('/posts');

  say('Other modules give a post its slug and store its attachment');
  await send('/followers', { email: 'reader@example.com' });
  await send('/posts', { title: 'Hello, hooks!', body: 'First post.', attachment: 'Notes' });
  await showFiles();

  say('An after-commit action has evicted the cached list, before the response went out');
  await send('/posts');

  say('Moderation refuses a post');
  await send('/posts', { title: 'Win big', body: 'Visit our casino.' });

  say('The save fails after its hooks have run, so its row, its file and its jobs are rolled back');
  await send('/posts', { title: 'Twice', body: 'Text.', attachment: 'More', tags: ['a', 'a'] });
  await showFiles();

  say('The audit writes through context.transaction, so only the saved post has its entries');
  await send('/audit');

  say('Nothing was committed, so the list is still cached');
  await send('/posts');

  say('Three modules contribute to one list of links');
  await send('/posts/hello-hooks');

  say('Jobs have indexed the saved post, and a transactional one has notified the follower once');
  await hooks.drain();
  await send('/notifications');
  await send('/search');

  say('An ordered job tells a partner, which is down once. The second post waits for the first');
  partner.failures = 1;
  await send('/posts', { title: 'Part one', body: 'Text.' });
  await send('/posts', { title: 'Part two', body: 'Text.' });
  await hooks.drain();
  console.log(`  partner: ${partner.log.join(', ')}`);
}

async function afterTheCrash({ followers, send }: Blog): Promise<void> {
  say('At the next start, its notification goes out from the outbox');
  for (let looks = 0; looks < 300 && (await followers.notifications()).length < 4; looks++) {
    await sleep(100);
  }
  await send('/notifications');
}

async function demo(): Promise<void> {
  const dataDir = await mkdtemp(join(tmpdir(), 'blog-demo-'));
  try {
    await withBlog(dataDir, tour);

    say('Another process commits a post, and is killed before any job has run');
    const crash = [join(__dirname, 'crash.js'), dataDir];
    console.log(`  ended by ${spawnSync(process.execPath, crash, { stdio: 'inherit' }).signal}`);
    await withBlog(dataDir, afterTheCrash);
  } finally {
    await rm(dataDir, { recursive: true });
  }
}

void demo();
