import { DRIZZLE } from './drizzle';
import type { Kit } from './kit';
import { KNEX } from './knex';
import { KYSELY } from './kysely';
import { MIKRO_ORM } from './mikro-orm';
import { PG } from './pg';
import { PRISMA } from './prisma';
import { SEQUELIZE } from './sequelize';
import { TYPEORM } from './typeorm';

export const KITS = [TYPEORM, PRISMA, DRIZZLE, MIKRO_ORM, SEQUELIZE, KNEX, KYSELY, PG].flat();

/** For `each`: the name and the kit, of every kit that `matches`. */
export function kits(matches: (kit: Kit) => unknown = () => true) {
  return KITS.filter(matches).map((kit) => [kit.name, kit] as const);
}
