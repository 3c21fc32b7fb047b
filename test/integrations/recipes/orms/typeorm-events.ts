import { Injectable } from '@nestjs/common';
import { DataSource, type EntitySubscriberInterface, type InsertEvent } from 'typeorm';
import { HooksService } from 'nest-hooks';
import { OrderPlacedHook } from './order-placed.hook.js';

export class Order {
  id!: string;
}

@Injectable()
export class OrderSubscriber implements EntitySubscriberInterface<Order> {
  constructor(
    dataSource: DataSource,
    private readonly hooks: HooksService,
  ) {
    dataSource.subscribers.push(this);
  }

  listenTo() {
    return Order;
  }

  async afterInsert({ entity }: InsertEvent<Order>) {
    await this.hooks.runHook(new OrderPlacedHook(entity.id));
  }
}
