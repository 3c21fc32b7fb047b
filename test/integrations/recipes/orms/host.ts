import { TransactionHost } from '@nestjs-cls/transactional';
import { fromDrizzle, HooksOutboxModule } from 'nest-hooks/outbox';

export const outbox = () =>
  HooksOutboxModule.forRootAsync({
    inject: [TransactionHost],
    useFactory: (host: TransactionHost) => ({ ...fromDrizzle(host), requireTransaction: true }),
  });
