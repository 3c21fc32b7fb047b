import { MikroORM, type EventArgs } from '@mikro-orm/core';
import { Injectable } from '@nestjs/common';
import { HooksService } from 'nest-hooks';
import { Order, OrderChangedHook } from './order';

@Injectable()
export class OrderSubscriber {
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
    await this.hooks.runHook(new OrderChangedHook(entity.id, 'created'));
  }

  async afterUpdate({ entity }: EventArgs<Order>) {
    await this.hooks.runHook(new OrderChangedHook(entity.id, 'updated'));
  }

  async afterDelete({ entity }: EventArgs<Order>) {
    await this.hooks.runHook(new OrderChangedHook(entity.id, 'deleted'));
  }
}
