// An app of its own on the built package. It notes each job that it has done in the file DONE.
import 'reflect-metadata';
import { appendFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { HookAction } from 'nest-hooks';
import { startWorker } from './start-worker.mjs';

class Ping {}

class Work {
  async handle({ id }) {
    await setTimeout(5);
    // So that a test can kill this worker while it is sure to hold unfinished jobs.
    if (id >= Number(process.env.HANG_FROM)) {
      console.log('hanging');
      await new Promise(() => {});
    }
    appendFileSync(process.env.DONE, `${id}\n`);
  }
}
HookAction(Ping, { name: 'work', defer: true })(Work);

await startWorker(Work);
