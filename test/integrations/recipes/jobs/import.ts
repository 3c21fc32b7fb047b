import { Injectable } from '@nestjs/common';
import { HooksService } from 'nest-hooks';
import type { EntityManager } from 'typeorm';

export class OrdersImportedHook {
  constructor(readonly ids: string[]) {}
}

@Injectable()
export class OrderImport {
  constructor(private readonly hooks: HooksService) {}

  run(orders: { id: string }[]) {
    return this.hooks.transaction(async (manager: EntityManager) => {
      for (let at = 0; at < orders.length; at += 500) {
        const batch = orders.slice(at, at + 500);
        await manager.insert('orders', batch);
        await this.hooks.runHook(new OrdersImportedHook(batch.map(({ id }) => id)));
      }
    });
  }
}
