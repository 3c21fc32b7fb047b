import { Propagation, Transactional, TransactionHost } from '@nestjs-cls/transactional';
import type { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { HookAction } from 'nest-hooks';
import { OrderPlacedHook } from '../support/shop';

/** An optional action whose SQL may fail. The savepoint keeps the transaction around it alive. */
@HookAction(OrderPlacedHook, { continueOnError: true })
export class AwardPoints {
  constructor(private readonly host: TransactionHost<TransactionalAdapterTypeOrm>) {}

  @Transactional(Propagation.Nested)
  async handle({ id }: OrderPlacedHook) {
    await this.host.tx.query('INSERT INTO points (order_id) VALUES ($1)', [id]);
  }
}
