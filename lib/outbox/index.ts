export { HooksOutboxModule } from './hooks-outbox.module.js';
export type {
  HooksOutboxAsyncOptions,
  HooksOutboxOptions,
  HooksOutboxOptionsFactory,
} from './hooks-outbox.options.js';
export { HooksOutbox, type FailedOutboxRow, type OutboxStats } from './hooks-outbox.js';
export { outboxSchema, outboxUpgrade } from './table/schema.js';
export * from '../orms/index.js';
