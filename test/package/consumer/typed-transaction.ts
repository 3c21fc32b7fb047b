import { deepStrictEqual } from 'node:assert';
import { NestFactory } from '@nestjs/core';
import { HooksModule, HooksService, type HookContext } from 'nest-hooks';
import { fromPg } from 'nest-hooks/orms';
import * as outbox from 'nest-hooks/outbox';

class Ledger {
  readonly entries: number[] = [];
}

declare module 'nest-hooks' {
  interface HooksTypes {
    transaction: Ledger;
  }
}

class PaidHook {}

function book(_hook: PaidHook, { transaction }: HookContext): void {
  transaction?.entries.push(2);
  // @ts-expect-error The handle is a `Ledger`.
  void transaction?.rows;
}

async function main(): Promise<void> {
  const root = HooksModule.forRoot({ database: { transaction: (work) => work(new Ledger()) } });
  const app = await NestFactory.createApplicationContext(root, { logger: ['error', 'warn'] });
  const hooks = app.get(HooksService);
  hooks.on(PaidHook, book);
  const entries: number[] = await hooks.transaction(async (ledger) => {
    // @ts-expect-error The handle is a `Ledger`.
    void ledger.rows;
    ledger.entries.push(1);
    await hooks.runHook(new PaidHook());
    return ledger.entries;
  });
  await app.close();
  deepStrictEqual([entries, outbox.fromPg], [[1, 2], fromPg]);
  console.log('ok');
}

void main();
