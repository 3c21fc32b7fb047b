import type { ConfigurableModuleAsyncOptions } from '@nestjs/common';
import type { ConnectionOptions, DefaultJobOptions, WorkerOptions } from 'bullmq';
import {
  aBoolean,
  aCount,
  aName,
  anObject,
  rule,
  type Rule,
  type Rules,
} from '../support/check-options.js';
import { quoted } from '../support/text.js';

/** The options of `HooksBullMqModule.forRoot`. */
export interface HooksBullMqOptions {
  /** With `false`, jobs stay on the in-process queue, and no connection is opened. Default `true`. */
  enabled?: boolean;
  /** BullMQ's `connection`: options such as `{ url }`, or a client that you close yourself. */
  connection: ConnectionOptions;
  /** Default `nest-hooks`, and `nest-hooks.exports` for a named queue. Apps with different actions need different queues. */
  queueName?: string;
  /** BullMQ's prefix for its Redis keys. Default `bull`. */
  prefix?: string;
  /** With `false`, this app only enqueues. Default `true`. */
  worker?: boolean;
  /** How many jobs this app runs at a time, in each queue that sets no number of its own. Default 10. */
  concurrency?: number;
  /** Passed to BullMQ for every job. An action's `retry` overrides `attempts` and `backoff`. */
  jobOptions?: DefaultJobOptions;
  /** Passed to BullMQ's `Worker`. `maxStalledCount` defaults to 4, so a job fails at its fifth crash. */
  workerOptions?: Omit<WorkerOptions, 'connection' | 'prefix' | 'concurrency' | 'autorun'>;
}

/** A class for the `useClass` or `useExisting` of `HooksBullMqModule.forRootAsync`. */
export interface HooksBullMqOptionsFactory {
  createHooksBullMqOptions(): HooksBullMqOptions | Promise<HooksBullMqOptions>;
}

/** The options of `HooksBullMqModule.forRootAsync`. */
export type HooksBullMqAsyncOptions = ConfigurableModuleAsyncOptions<
  HooksBullMqOptions,
  'createHooksBullMqOptions'
>;

function anObjectWithout(...names: string[]): Rule {
  return rule(
    `an object without ${names.map(quoted).join(', ')}`,
    (value) => anObject.accepts(value) && !names.some((name) => name in (value as object)),
  );
}

export const BULLMQ_RULES: Rules<HooksBullMqOptions> = {
  enabled: aBoolean,
  connection: anObject,
  queueName: rule(
    'a non-empty string without a colon',
    (value) => aName.accepts(value) && !(value as string).includes(':'),
  ),
  prefix: aName,
  worker: aBoolean,
  concurrency: aCount,
  // With one of these for all jobs, BullMQ would take every job after the first for a duplicate.
  jobOptions: anObjectWithout('jobId', 'deduplication', 'debounce'),
  workerOptions: anObjectWithout('connection', 'prefix', 'concurrency', 'autorun'),
};
