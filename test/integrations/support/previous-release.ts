import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { HooksService } from 'nest-hooks';
import { compile } from '../../support/app';
import { raise } from '../../support/async';
import { ROOT } from '../../support/process';
import { openClient } from './client';
import type { Database } from './database';
import { OrderPlacedHook } from './shop';

/** The commits of the earlier releases, oldest first. */
export const RELEASES = ['eefbe75', '49f1e01'];

/** Loads a release's source from the git history, so a shallow clone needs `git fetch --unshallow`. */
export function loadPreviousRelease(release = RELEASES[0]) {
  const parent = join(ROOT, '.cache/releases');
  const folder = join(parent, release);
  if (!existsSync(folder)) {
    mkdirSync(parent, { recursive: true });
    const draft = mkdtempSync(`${folder}-`);
    const input = execFileSync('git', ['archive', release, 'lib'], {
      cwd: ROOT,
      maxBuffer: 2 ** 26,
    });
    execFileSync('tar', ['-x', '-C', draft], { input });
    try {
      renameSync(draft, folder);
    } catch {
      // Another worker was faster.
      rmSync(draft, { recursive: true });
    }
  }
  return { ...require(join(folder, 'lib')), ...require(join(folder, 'lib/outbox')) };
}

/** Like `openApp`, on an earlier release. */
export async function openOldApp(
  release: string,
  database: Database,
  { mail = {}, handle = (_id): unknown => {}, outbox = {} } = {},
) {
  const previous = loadPreviousRelease(release);
  const client = await openClient(database);
  const state = { isCutOff: false };
  const query = (sql, params, tx) =>
    state.isCutOff && !tx ? raise('cut off') : client.query(sql, params, tx);
  const imports = [
    previous.HooksModule.forRoot({ onError() {} }),
    previous.HooksOutboxModule.forRoot({
      dialect: database.dialect,
      query,
      pollInterval: 20,
      lease: 2000,
      ...outbox,
    }),
  ];
  // `compile` asks for this release's service, which that app lacks.
  const { app } = await compile({ imports, providers: [{ provide: HooksService, useValue: {} }] });
  const hooks = app.get(previous.HooksService);
  const mailed: string[] = [];
  hooks.on(OrderPlacedHook, ({ id }) => (mailed.push(id), handle(id)), {
    name: 'mail',
    defer: true,
    ...mail,
  });
  await app.init();
  const save = (id) =>
    client.transaction((transaction) => hooks.runHook(new OrderPlacedHook(id), { transaction }));
  return { app, hooks, mailed, save, state };
}
