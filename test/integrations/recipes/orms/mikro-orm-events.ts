import { MikroORM, type EventArgs, type EventSubscriber } from '@mikro-orm/core';
import { Injectable } from '@nestjs/common';
import { HooksService } from 'nest-hooks';
import { Order } from './mikro-orm.js';
import { OrderPlacedHook } from './order-placed.hook.js';

@Injectable()
export class OrderSubscriber implements EventSubscriber<Order> {
  constructor(
    orm: MikroORM,
    private readonly hooks: HooksService,
  ) {
    orm.em.getEventManager().registerSubscriber(this);
  }

  getSubscribedEntities() {
    return [Order];
  }

  async afterCreate({ entity }: EventArgs<Order>) {
    await this.hooks.runHook(new OrderPlacedHook(entity.id));
  }
}
