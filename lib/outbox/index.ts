export { HooksOutboxModule } from './hooks-outbox.module.js';
export type {
  HooksOutboxAsyncOptions,
  HooksOutboxOptions,
  HooksOutboxOptionsFactory,
} from './hooks-outbox.options.js';
export { HooksOutbox, type FailedOutboxRow, type OutboxStats } from './hooks-outbox.js';
export { outboxSchema } from './table/schema.js';
export { fromDrizzle } from './orms/drizzle.js';
export { fromKnex } from './orms/knex.js';
export { fromKysely } from './orms/kysely.js';
export { fromMikroOrm } from './orms/mikro-orm.js';
export { fromPg } from './orms/pg.js';
export { fromPrisma } from './orms/prisma.js';
export { fromSequelize } from './orms/sequelize.js';
export { fromTypeOrm } from './orms/typeorm.js';
