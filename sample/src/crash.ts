// A part of the demo: saves a post, and dies between the commit and the start of its jobs.
import { createApp } from './create-app.js';
import { PostsService } from './posts/posts.service.js';

async function saveAndDie(dataDir: string): Promise<void> {
  const app = await createApp({ dataDir, lease: 1000 }, { logger: ['error', 'warn'] });
  await app.init();
  await app.get(PostsService).create({ title: 'Last words', body: 'Saved, and then killed.' });
  process.kill(process.pid, 'SIGKILL');
}

void saveAndDie(process.argv[2]);
