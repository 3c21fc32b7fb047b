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

  async afterCreate({ entity, em: transaction }: EventArgs<Order>) {
    await this.hooks.runHook(new OrderChangedHook(entity.id, 'created'), { transaction });
  }

  async afterUpdate({ entity, em: transaction }: EventArgs<Order>) {
    await this.hooks.runHook(new OrderChangedHook(entity.id, 'updated'), { transaction });
  }

  async afterDelete({ entity, em: transaction }: EventArgs<Order>) {
    await this.hooks.runHook(new OrderChangedHook(entity.id, 'deleted'), { transaction });
  }
}
