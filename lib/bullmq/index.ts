export { HooksBullMqModule } from './hooks-bullmq.module.js';
export type {
  HooksBullMqAsyncOptions,
  HooksBullMqOptions,
  HooksBullMqOptionsFactory,
} from './hooks-bullmq.options.js';
export { HooksBullMqQueues } from './hooks-bullmq.queues.js';
