// A worker of its own for a debounced action. It notes each start and end in the file EVENTS.
import 'reflect-metadata';
import { appendFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { HookAction } from 'nest-hooks';
import { startWorker } from './start-worker.mjs';

class Edit {}

class Reindex {
  async handle({ key, version }) {
    appendFileSync(process.env.EVENTS, `${key} start ${version}\n`);
    if (version === Number(process.env.HANG_AT)) {
      console.log('hanging');
      await new Promise(() => {});
    }
    await setTimeout(30);
    appendFileSync(process.env.EVENTS, `${key} end ${version}\n`);
  }
}
HookAction(Edit, { name: 'reindex', defer: true, debounce: { key: ({ key }) => key } })(Reindex);

await startWorker(Reindex);
