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
