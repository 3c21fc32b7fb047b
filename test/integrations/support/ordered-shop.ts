import { until } from '../../support/async';
import { createBackEnd, type BackEndName } from './back-ends';
import { openClient } from './client';
import { createDatabase, OUTBOX, type Dialect } from './database';
import { openApp, type AppOptions } from './outbox-app';

/** The key of the order `a:1` is `a`. */
export const keyOf = (id: string) => id.slice(0, id.lastIndexOf(':'));

/** So long that a job which waits for a poll or a sweep fails its test. */
export const NO_POLLS = { pollInterval: 600_000, lease: 600_000 };

/** A database that any number of apps share. Each has the ordered action `mail`. */
export async function createOrderedShop(
  dialect: Dialect,
  { oneConnection = false, backEnd: name = 'in process' as BackEndName } = {},
) {
  const database = await createDatabase(dialect);
  const backEnd = await createBackEnd(name);
  /** The attempts of all apps, as they start. */
  const started: string[] = [];
  /** The attempts that started while another of their key was running. */
  const overlaps: string[] = [];
  const runningKeys = new Set<string>();

  async function open({
    skipFailed = false,
    ...options
  }: AppOptions & { skipFailed?: boolean } = {}) {
    return openApp(database, {
      ...options,
      client: await openClient(database, { oneConnection }),
      imports: backEnd.imports(),
      mail: { ordered: { key: ({ id }) => keyOf(id), skipFailed }, ...options.mail },
      async handle(id, context) {
        started.push(id);
        if (runningKeys.has(keyOf(id))) overlaps.push(id);
        runningKeys.add(keyOf(id));
        try {
          await options.handle?.(id, context);
        } finally {
          runningKeys.delete(keyOf(id));
        }
      },
    });
  }

  const count = async (where: string) =>
    Number((await database.query(`SELECT COUNT(*) AS n FROM ${OUTBOX} WHERE ${where}`))[0].n);

  return {
    database,
    open,
    started,
    overlaps,
    startedOf: (key: string) => started.filter((id) => keyOf(id) === key),
    untilStarted: (id: string) => until(() => started.includes(id)),
    untilBlocked: (rows: number) =>
      until(async () => (await count('available_at >= 1000000000000000')) === rows),
    untilFailed: (rows: number) => until(async () => (await count('failure IS NOT NULL')) === rows),
  };
}

export type OrderedShop = Awaited<ReturnType<typeof createOrderedShop>>;
