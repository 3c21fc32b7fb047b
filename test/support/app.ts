import 'reflect-metadata';
import { Logger, Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { HookAction, HooksModule, HooksService } from 'nest-hooks';

/** What Nest's `Logger` has been given during the current test. */
export const logs = { log: [] as string[], warn: [] as string[], error: [] as string[] };

const logger = {
  log: (message, context?) => context === 'Hooks' && logs.log.push(message),
  // Nest 10 warns of that whenever the machine is busy.
  warn: (message) => /is taking .* to serialize/.test(message) || logs.warn.push(message),
  error: (message, ...rest) => logs.error.push([message, ...rest.slice(0, -1)].join('\n').trim()),
};

const open = new Set<{ close(): Promise<unknown> }>();

beforeEach(() => {
  Logger.overrideLogger(logger);
  for (const lines of Object.values(logs)) lines.length = 0;
});

afterEach(async () => {
  for (const app of open) await app.close().catch(() => {});
  open.clear();
});

/** Closes the app when the test ends. */
export function closeLater<T extends { close(): Promise<unknown> }>(app: T): T {
  open.add(app);
  return app;
}

/** A testing module that has not been initialised. */
export async function compile(metadata, customise = (builder) => builder) {
  const builder = Test.createTestingModule(metadata).setLogger(logger);
  const app: any = closeLater(await customise(builder).compile());
  return { app, hooks: app.get(HooksService) as HooksService };
}

/** A started app of these providers. `reported` holds what has reached `onError`. */
export async function boot(providers: any[] = [], options = {}, imports: any[] = []) {
  const reported: any[] = [];
  const onError = (error, info) => reported.push({ error, ...info });
  const root = HooksModule.forRoot({ onError, ...options });
  const { app, hooks } = await compile({ imports: [root, ...imports], providers });
  await app.init();
  return { app, hooks, reported };
}

export function named<T>(name: string, value: T): T {
  return Object.defineProperty(value, 'name', { value: name });
}

export function moduleOf(name: string, metadata) {
  const module = named(name, class {});
  Module(metadata)(module);
  return module;
}

/** The hook of most tests. Actions write to its `log`. */
export class Ping {
  log: unknown[] = [];
}

/** An action class. By default it is on `Ping`, and logs its name. */
export function action(name: string, { on = [Ping], ...options }: any = {}, handle?): any {
  const Action = named(name, class {});
  Object.assign(Action.prototype, { handle: handle ?? ((hook) => void hook.log.push(name)) });
  HookAction(...on, options)(Action as any);
  return Action;
}

/** Like `action`, and deferred. */
export function job(name: string, options = {}, handle?) {
  return action(name, { name, defer: true, ...options }, handle);
}

/** The log of one run of a new `Ping`. */
export async function logOf(hooks: HooksService, options?) {
  return (await hooks.runHook(new Ping(), options)).log;
}
