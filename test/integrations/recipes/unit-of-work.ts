import { Injectable } from '@nestjs/common';
import { HooksService, UnitOfWork } from 'nest-hooks';
import { DataSource } from 'typeorm';
import { Transactional } from 'typeorm-transactional';
import { OrderPlacedHook } from '../support/shop';

@Injectable()
export class OrdersService {
  constructor(
    private readonly dataSource: DataSource,
    private readonly hooks: HooksService,
  ) {}

  @UnitOfWork()
  @Transactional()
  async place(id: string) {
    await this.dataSource.manager.insert('orders', { id });
    await this.hooks.runHook(new OrderPlacedHook(id));
  }
}
