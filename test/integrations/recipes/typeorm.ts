import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { withHooks } from 'nest-hooks/transactional';
import { ClsModule } from 'nestjs-cls';
import { DataSource } from 'typeorm';

/** Makes every `@Transactional()` method a unit of work. */
export const transactions = () =>
  ClsModule.forRoot({
    global: true,
    plugins: [
      new ClsPluginTransactional({
        adapter: withHooks(new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource })),
      }),
    ],
  });

/** Writes jobs in the transaction that is open. */
export const outbox = (options = {}) =>
  HooksOutboxModule.forRootAsync({
    inject: [TransactionHost],
    useFactory: (host: TransactionHost<TransactionalAdapterTypeOrm>) => ({
      dialect: 'postgres',
      query: (sql, params) => host.tx.query(sql, params),
      ...options,
    }),
  });
