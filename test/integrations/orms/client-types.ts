// Only compiled. Each real client fits its adapter with no cast, and fits no other.
import type { EntityManager, MikroORM } from '@mikro-orm/core';
import type * as mikroOnPostgres from '@mikro-orm/postgresql';
import type { TransactionHost } from '@nestjs-cls/transactional';
import type { TransactionalAdapterDrizzleOrm } from '@nestjs-cls/transactional-adapter-drizzle-orm';
import type { TransactionalAdapterPrisma } from '@nestjs-cls/transactional-adapter-prisma';
import type { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import type { PrismaClient } from '@prisma/client';
import type { LibSQLDatabase } from 'drizzle-orm/libsql';
import type { MySql2Database } from 'drizzle-orm/mysql2';
import type { NodePgDatabase } from 'drizzle-orm/node-postgres';
import { withReplicas } from 'drizzle-orm/pg-core';
import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js';
import type { Knex } from 'knex';
import type { Kysely } from 'kysely';
import * as outbox from 'nest-hooks/outbox';
import type { Client, Pool } from 'pg';
import type { Sequelize } from 'sequelize';
import type * as typeorm from 'typeorm';
import type * as oldTypeOrm from 'typeorm-0.3';

declare function a<Client>(): Client;

interface Clients {
  fromTypeOrm: typeorm.DataSource | typeorm.EntityManager | oldTypeOrm.DataSource;
  fromPrisma: PrismaClient;
  fromDrizzle: NodePgDatabase | PostgresJsDatabase | MySql2Database | LibSQLDatabase;
  fromMikroOrm: MikroORM | EntityManager | mikroOnPostgres.MikroORM | mikroOnPostgres.EntityManager;
  fromSequelize: Sequelize;
  fromKnex: Knex;
  fromKysely: Kysely<{ orders: { id: string } }>;
  fromPg: Pool | Client;
}

type Name = keyof Clients;
type Accepted<Of extends Name> = Parameters<(typeof outbox)[Of]>[0];
type WronglyAccepted = { [Of in Name]: Extract<Clients[Exclude<Name, Of>], Accepted<Of>> }[Name];

export const ownClients: { [Of in Name]: Accepted<Of> } = a<Clients>();
export const otherClients: never = a<WronglyAccepted>();

export const options: outbox.HooksOutboxOptions[] = [
  outbox.fromPrisma(a<PrismaClient>().$extends({})),
  outbox.fromDrizzle(withReplicas(a<NodePgDatabase>(), [a<NodePgDatabase>()])),
  outbox.fromTypeOrm(a<TransactionHost<TransactionalAdapterTypeOrm>>()),
  outbox.fromPrisma(a<TransactionHost<TransactionalAdapterPrisma>>()),
  outbox.fromDrizzle(a<TransactionHost<TransactionalAdapterDrizzleOrm<NodePgDatabase>>>()),
  outbox.fromMikroOrm(a<TransactionHost>()),
  outbox.fromSequelize(a<TransactionHost>()),
  outbox.fromKnex(a<TransactionHost>()),
  outbox.fromPg(a<TransactionHost>()),
  { ...outbox.fromKysely(a<TransactionHost>(), { dialect: 'sqlite' }), lease: 60_000 },
];

// @ts-expect-error The outbox does not serve it.
outbox.fromKnex(a<Knex>(), { dialect: 'mssql' });
