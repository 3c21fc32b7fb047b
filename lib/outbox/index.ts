export { HooksOutboxModule } from './hooks-outbox.module.js';
export type {
  HooksOutboxAsyncOptions,
  HooksOutboxOptions,
  HooksOutboxOptionsFactory,
} from './hooks-outbox.options.js';
export { HooksOutbox } from './hooks-outbox.js';
export type { FailedOutboxRow, OutboxRow, OutboxStats } from './table/operator/views.js';
export { outboxSchema, outboxUpgrade } from './table/schema.js';
export * from '../orms/index.js';
