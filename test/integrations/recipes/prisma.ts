import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterPrisma } from '@nestjs-cls/transactional-adapter-prisma';
import { PrismaClient } from '@prisma/client';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { withHooks } from 'nest-hooks/transactional';
import { ClsModule } from 'nestjs-cls';

export const transactions = () =>
  ClsModule.forRoot({
    global: true,
    plugins: [
      new ClsPluginTransactional({
        adapter: withHooks(
          new TransactionalAdapterPrisma({
            prismaInjectionToken: PrismaClient,
            sqlFlavor: 'postgresql', // for savepoints
          }),
        ),
      }),
    ],
  });

export const outbox = (options = {}) =>
  HooksOutboxModule.forRootAsync({
    inject: [TransactionHost],
    useFactory: (host: TransactionHost<TransactionalAdapterPrisma>) => ({
      dialect: 'postgres',
      query: (sql, params) => host.tx.$queryRawUnsafe(sql, ...params),
      ...options,
    }),
  });
