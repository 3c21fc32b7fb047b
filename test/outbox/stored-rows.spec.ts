import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { outboxSchema, outboxUpgrade } from 'nest-hooks/outbox';
import { boot, job, logs } from '../support/app';
import { until } from '../support/async';
import { sqlite } from './sqlite';

const fixture = (name: string) =>
  readFileSync(join(__dirname, '../fixtures', name), 'utf8')
    .trim()
    .split(/;\n?/)
    .filter(Boolean);

async function runRows(statements: string[]) {
  const db = sqlite();
  for (const statement of statements) db.all(statement);
  const ran: unknown[] = [];
  const mail = job('mail', {}, ({ log }, { attempt }) => void ran.push([...log, attempt]));
  await boot([mail], {}, [db.outbox({ createTable: false })]);
  await until(() => db.rows().every(({ failure }) => failure));
  expect([logs.warn, logs.error]).toEqual([[], []]);
  return ran;
}

describe('the stored rows of version 2', () => {
  const [table, ...rows] = fixture('outbox-v2.sql');
  const inOrder = [
    ['Zoë 😀', 2],
    ['delayed', 1],
  ];

  it('are in the table that is created today', async () => {
    const db = sqlite();
    await boot([], {}, [db.outbox()]);
    const [{ sql }] = db.all(
      `SELECT sql FROM sqlite_master WHERE type = 'table' AND name LIKE 'nest%'`,
    );
    expect(sql).toBe(table.replace(' IF NOT EXISTS', ''));
  });

  it('open whole, and keep their order', async () => {
    expect(await runRows([table, ...rows])).toEqual(inOrder);
  });

  it('fit a table that was upgraded', async () => {
    const migrations = [outboxSchema('sqlite'), ...outboxUpgrade('sqlite')];
    expect(await runRows([...migrations, ...rows])).toEqual(inOrder);
  });
});

it('a row that was stored before the upgrade opens whole after it', async () => {
  const statements = [...fixture('outbox-v1.sql'), ...outboxUpgrade('sqlite')];
  expect(await runRows(statements)).toEqual([['Zoë 😀', 2]]);
});
