// What the outbox's benchmarks share.
import 'reflect-metadata';
import { cpus } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HookAction, HooksModule, HooksService } from 'nest-hooks';
import { HooksOutboxModule } from 'nest-hooks/outbox';

const LIMIT_MS = 300_000;

/** Ids of the library's form: the time in milliseconds, and then random digits. */
const NEW_ID = {
  postgres: `overlay(lpad(to_hex((extract(epoch FROM clock_timestamp()) * 1000)::bigint), 12, '0')
    placing '-' from 9 for 0) || '-7' || substr(gen_random_uuid()::text, 16)`,
  mysql: `CONCAT(INSERT(LOWER(LPAD(HEX(FLOOR(UNIX_TIMESTAMP(SYSDATE(3)) * 1000)), 12, '0')), 9, 0, '-'),
    '-7', LEFT(MD5(UUID()), 21))`,
};

export const MACHINE = `Node ${process.version}, ${cpus().length} x ${cpus()[0].model}`;

export class OrderPlacedHook {
  constructor(id) {
    this.id = id;
    this.customer = 'ann@example.com';
    this.placedAt = new Date();
  }
}

export const quantile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share)];

export async function until(check, everyMs) {
  const deadline = Date.now() + LIMIT_MS;
  while (!(await check())) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${String(check)}`);
    await setTimeout(everyMs);
  }
}

/** The names that the command line has picked from these, or else all of them. */
export function picked(names) {
  const chosen = names.filter((name) => process.argv.includes(name));
  return chosen.length > 0 ? chosen : names;
}

/** An app with an outbox, whose deferred action `mail` calls `onJob`. */
export async function startShop(outboxOptions, onJob, options = {}) {
  const { imports = [], providers = [], queue, queues } = options;
  class Mail {
    handle() {
      onJob();
    }
  }
  HookAction(OrderPlacedHook, { name: 'mail', defer: true, queue })(Mail);
  class AppModule {}
  const modules = [
    HooksModule.forRoot({ defer: { queues } }),
    HooksOutboxModule.forRoot(outboxOptions),
  ];
  Module({ imports: [...modules, ...imports], providers: [Mail, ...providers] })(AppModule);
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
  return { app, hooks: app.get(HooksService) };
}

/**
 * Leaves a real row of the action `mail` in the table `model`, and gives a function that copies it
 * into the outbox. The values of `changes` are SQL.
 */
export async function makeModel(outboxOptions, shopOptions) {
  const { dialect, table = 'nest_hooks_outbox' } = outboxOptions;
  const query = (sql) => outboxOptions.query(sql, []);
  await query(`DROP TABLE IF EXISTS ${table}, model`);
  const { app, hooks } = await startShop({ ...outboxOptions, relay: false }, () => {}, shopOptions);
  await hooks.runHook(new OrderPlacedHook(0));
  await app.close();
  await query(`CREATE TABLE model AS SELECT * FROM ${table}`);
  await query(`DELETE FROM ${table}`);

  return (count, changes = {}) => {
    const same = ['version', 'action', 'queue', 'schedule', 'job', 'written_by', 'is_delayed'];
    const values = {
      ...Object.fromEntries(same.map((column) => [column, column])),
      id: NEW_ID[dialect],
      available_at: Date.now(),
      ...changes,
    };
    const numbers = dialect === 'postgres' ? `generate_series(1, ${count})` : `seq_1_to_${count}`;
    return query(
      `INSERT INTO ${table} (${Object.keys(values).join()}) SELECT ${Object.values(values).join()} FROM model, ${numbers}`,
    );
  };
}
