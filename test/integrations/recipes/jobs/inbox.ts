import { Injectable } from '@nestjs/common';
import { HookAction, HookContext, HooksService } from 'nest-hooks';
import type { EntityManager } from 'typeorm';

export class PaymentReceivedHook {
  constructor(readonly orderId: string) {}
}

@Injectable()
export class Payments {
  constructor(private readonly hooks: HooksService) {}

  // Acknowledge the message once this has resolved.
  receive(message: { id: string; orderId: string }) {
    return this.hooks.transaction(async (manager: EntityManager) => {
      // CREATE TABLE inbox (id TEXT PRIMARY KEY)
      const sql = 'INSERT INTO inbox VALUES ($1) ON CONFLICT DO NOTHING RETURNING id';
      const [isNew] = await manager.query(sql, [message.id]);
      if (isNew) await this.hooks.runHook(new PaymentReceivedHook(message.orderId));
    });
  }

  @HookAction(PaymentReceivedHook, { name: 'award-points', defer: true, transactional: true })
  async award({ orderId }: PaymentReceivedHook, { transaction }: HookContext) {
    await transaction.query('INSERT INTO points (order_id) VALUES ($1)', [orderId]);
  }
}
