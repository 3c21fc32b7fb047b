import { Injectable } from '@nestjs/common';
import { HooksService } from 'nest-hooks';
import { DataSource, type InsertEvent, type RemoveEvent, type UpdateEvent } from 'typeorm';
import { Order, OrderChangedHook } from './order';

@Injectable()
export class OrderSubscriber {
  constructor(
    dataSource: DataSource,
    private readonly hooks: HooksService,
  ) {
    dataSource.subscribers.push(this);
  }

  listenTo() {
    return Order;
  }

  async afterInsert({ entity, manager: transaction }: InsertEvent<Order>) {
    await this.hooks.runHook(new OrderChangedHook(entity.id, 'created'), { transaction });
  }

  async afterUpdate({ databaseEntity: order, manager: transaction }: UpdateEvent<Order>) {
    if (order) await this.hooks.runHook(new OrderChangedHook(order.id, 'updated'), { transaction });
  }

  async afterRemove({ entityId: id, manager: transaction }: RemoveEvent<Order>) {
    if (id) await this.hooks.runHook(new OrderChangedHook(id, 'deleted'), { transaction });
  }
}
