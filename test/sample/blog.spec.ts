import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { HooksService } from 'nest-hooks';
import { createApp } from '../../sample/src/create-app';
import { Partner } from '../../sample/src/syndication/partner';
import { closeLater } from '../support/app';
import { tempDir } from '../support/process';

async function start(dataDir = tempDir()) {
  const app = closeLater(await createApp({ dataDir }, { logger: false }));
  await app.listen(0, '127.0.0.1');
  const origin = await app.getUrl();
  const send = async (path, json?) => {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(
      origin + path,
      json && { method: 'POST', headers, body: JSON.stringify(json) },
    );
    const text = await response.text();
    const isJson = response.headers.get('content-type')?.includes('json');
    return { status: response.status, body: isJson ? JSON.parse(text) : text };
  };
  return { app, dataDir, send, files: () => readdirSync(join(dataDir, 'attachments')) };
}

const post = { title: 'Hello, World!', body: 'Text' };

describe('the sample blog', () => {
  it('saves a post with the slug that another module gave it, for good', async () => {
    const { app, dataDir, send } = await start();
    expect(await send('/posts', post)).toMatchObject({
      status: 201,
      body: { slug: 'hello-world' },
    });
    expect((await send('/audit')).body.map(({ hook }) => hook)).toEqual([
      'BeforeSaveHook',
      'PostPublishedHook',
    ]);
    await app.close();
    expect((await (await start(dataDir)).send('/posts')).body).toMatchObject([post]);
  });

  it('lets moderation refuse a post', async () => {
    const { send, files } = await start();
    expect((await send('/posts', { ...post, body: 'A casino', attachment: 'x' })).status).toBe(422);
    expect([(await send('/posts')).body, files()]).toEqual([[], []]);
  });

  it.each([{}, { ...post, title: 7 }, { ...post, slug: 'mine' }])(
    'refuses the input %p',
    async (input) => {
      expect((await (await start()).send('/posts', input)).status).toBe(400);
    },
  );

  it('removes the file and notifies nobody when the insert fails', async () => {
    const { app, send, files } = await start();
    await send('/followers', { email: 'reader@example.com' });
    const answers = await Promise.all(
      [1, 2, 3].map(() => send('/posts', { ...post, attachment: 'x' })),
    );
    await app.get(HooksService).drain();

    expect(answers.map(({ status }) => status).toSorted((a, b) => a - b)).toEqual([201, 409, 409]);
    expect(files()).toHaveLength(1);
    expect((await send('/notifications')).body).toEqual([
      { email: 'reader@example.com', postId: 1 },
    ]);
  });

  it('undoes the hooks of a save that fails after them, and indexes the others', async () => {
    const { app, send, files } = await start();
    await send('/followers', { email: 'reader@example.com' });
    expect((await send('/posts', { ...post, attachment: 'x', tags: ['a', 'a'] })).status).toBe(409);
    await app.get(HooksService).drain();
    expect([files(), (await send('/notifications')).body]).toEqual([[], []]);
    expect((await send('/audit')).body).toEqual([]);

    for (const title of ['One', 'Two']) await send('/posts', { ...post, title });
    await app.get(HooksService).drain();
    expect((await send('/search/text')).body).toEqual(['one', 'two']);
    expect((await send('/search')).body).toEqual(['text', 'one', 'two']);
  });

  it('tells the partner of the posts in order, though the first needs a retry', async () => {
    const { app, send } = await start();
    app.get(Partner).failures = 1;
    for (const title of ['One', 'Two']) await send('/posts', { ...post, title });
    await app.get(HooksService).drain();
    expect(app.get(Partner).log).toEqual(['refused one', 'accepted one', 'accepted two']);
  });

  it('evicts the cached list of posts after a commit, and only then', async () => {
    const { app, send } = await start();
    const list = async () => {
      const response = await fetch(`${await app.getUrl()}/posts`);
      return [response.headers.get('x-cache'), ((await response.json()) as unknown[]).length];
    };
    expect(await list()).toEqual(['miss', 0]);
    expect((await send('/posts', { ...post, tags: ['a', 'a'] })).status).toBe(409);
    expect(await list()).toEqual(['hit', 0]);
    await send('/posts', post);
    expect(await list()).toEqual(['miss', 1]);
  });

  it('collects the links of a post from three modules', async () => {
    const { send } = await start();
    await send('/posts', { ...post, attachment: 'Notes' });
    const { links } = (await send('/posts/hello-world')).body;
    expect(links.map(({ rel }) => rel)).toEqual(['self', 'attachment', 'follow']);
    expect(await send(links[1].href)).toEqual({ status: 200, body: 'Notes' });
    for (const path of ['/posts/absent', '/attachments/..%2Fblog.sqlite']) {
      expect([400, 404]).toContain((await send(path)).status);
    }
  });
});
