export { fromDrizzle } from './drizzle.js';
export { fromKnex } from './knex.js';
export { fromKysely } from './kysely.js';
export { fromMikroOrm } from './mikro-orm.js';
export { fromPg } from './pg.js';
export { fromPrisma } from './prisma.js';
export { fromSequelize } from './sequelize.js';
export { fromTypeOrm } from './typeorm.js';
