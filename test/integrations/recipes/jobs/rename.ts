import { Injectable } from '@nestjs/common';
import { HookAction } from 'nest-hooks';
import { OrderPlacedHook } from '../../support/shop';
import { Mailer } from './mailer';

@Injectable()
export class Receipts {
  constructor(private readonly mailer: Mailer) {}

  @HookAction(OrderPlacedHook, { name: 'send-receipt', defer: true })
  send({ id }: OrderPlacedHook) {
    return this.mailer.send('receipt', id);
  }

  // The old name gets no new jobs, and runs those that are stored.
  @HookAction(OrderPlacedHook, { name: 'mail', defer: true, when: () => false })
  sendStored(hook: OrderPlacedHook) {
    return this.send(hook);
  }
}
