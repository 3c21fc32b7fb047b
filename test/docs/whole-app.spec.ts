// The table "The whole app" of docs/testing.md.
import { Injectable, Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { HooksModule, HooksService, type HooksModuleOptions } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { sqlite } from '../outbox/sqlite';
import { action, closeLater, job, Ping } from '../support/app';
import { raise } from '../support/async';

const mailed: unknown[] = [];

@Injectable()
class HooksConfig {
  createHooksOptions(): HooksModuleOptions {
    return { warnAfter: 500 };
  }
}

@Module({
  imports: [
    HooksOutboxModule.forRoot({ dialect: 'postgres', query: () => raise('no PostgreSQL here') }),
  ],
})
class OutboxModule {}

@Module({
  imports: [
    HooksModule.forRootAsync({ useClass: HooksConfig }),
    HooksBullMqModule.forRoot({
      enabled: process.env.NODE_ENV !== 'test',
      connection: { url: undefined },
    }),
    OutboxModule,
  ],
  providers: [action('quota'), job('mail', {}, ({ log }) => mailed.push(log))],
})
class AppModule {}

beforeEach(() => void (mailed.length = 0));

it('runs without Redis and the outbox, and with other options', async () => {
  const app = await Test.createTestingModule({ imports: [AppModule] })
    .overrideModule(OutboxModule)
    .useModule(HooksModule)
    .overrideProvider(HooksConfig)
    .useValue({
      createHooksOptions: () => ({
        ...new HooksConfig().createHooksOptions(),
        database: { transaction: (work) => work({}) },
        disable: 'quota',
      }),
    })
    .compile();
  const hooks = closeLater(app).get(HooksService);

  await hooks.transaction(() => hooks.runHook(new Ping()));
  await hooks.drain();
  expect(mailed).toEqual([[]]);
});

it('runs with the outbox on another database', async () => {
  const app = await Test.createTestingModule({ imports: [AppModule] })
    .overrideModule(OutboxModule)
    .useModule(sqlite().outbox())
    .compile();
  const hooks = closeLater(app).get(HooksService);

  await hooks.runHook(new Ping());
  await hooks.drain();
  expect(mailed).toEqual([['quota']]);
});
