export { HooksOutboxModule } from './hooks-outbox.module.js';
export type {
  HooksOutboxAsyncOptions,
  HooksOutboxOptions,
  HooksOutboxOptionsFactory,
} from './hooks-outbox.options.js';
export { outboxSchema } from './schema.js';
