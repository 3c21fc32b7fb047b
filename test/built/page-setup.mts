// What the hidden parts of the docs' examples may use.
import 'reflect-metadata';
import {
  Module,
  type INestApplicationContext,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HooksModule, HooksService } from 'nest-hooks';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import sqlite from 'node-sqlite3-wasm';

const print = (message: string, context?: string) => context === 'Hooks' && console.log(message);
const options = { abortOnError: false, logger: { log: print, warn: print, error: console.error } };
const apps: INestApplicationContext[] = [];

function moduleOf(metadata: ModuleMetadata) {
  @Module({ ...metadata, imports: [HooksModule, ...(metadata.imports ?? [])] })
  class AppModule {}
  return AppModule;
}

export async function boot(providers: any[] = [], ...imports: any[]) {
  const app = await NestFactory.createApplicationContext(moduleOf({ providers, imports }), options);
  apps.push(app);
  return app.get(HooksService);
}

/** A provider of the app that was booted last. */
export function get<T>(token: Type<T>): T {
  return apps.at(-1)!.get(token);
}

export async function serve(metadata: ModuleMetadata) {
  const app = await NestFactory.create(moduleOf(metadata), options);
  apps.push(app);
  await app.listen(0, '127.0.0.1');
  return app.getUrl();
}

export async function closeApps() {
  for (const app of apps) await app.close();
}

/** The outbox's options for SQLite in memory. Its handle has `query`, as TypeORM's manager has. */
export function sqliteOptions(...tables: string[]) {
  const file = new sqlite.Database();
  const query = async (sql: string, params: any[] = []) => file.all(sql, params);
  for (const table of tables) file.run(`CREATE TABLE ${table}`);

  const transaction = async (work: (handle: any) => Promise<unknown>, { parent }: any) => {
    file.run(parent ? 'SAVEPOINT inner_work' : 'BEGIN');
    try {
      await work(parent ?? { query });
      file.run(parent ? 'RELEASE inner_work' : 'COMMIT');
    } catch (error) {
      file.exec(parent ? 'ROLLBACK TO inner_work; RELEASE inner_work' : 'ROLLBACK');
      throw error;
    }
  };
  return { dialect: 'sqlite' as const, query, transaction };
}

/** Boots an app with `database` and no outbox. */
export function bootOnDatabase(providers: any[], ...tables: string[]) {
  const { transaction } = sqliteOptions(...tables);
  return boot(providers, HooksModule.forRoot({ database: { transaction } }));
}

/** Boots an app with the outbox. A job's failure is not logged. */
export function bootOnOutbox(providers: any[], ...tables: string[]) {
  const outbox = HooksOutboxModule.forRoot(sqliteOptions(...tables));
  return boot(providers, HooksModule.forRoot({ onError() {} }), outbox);
}
