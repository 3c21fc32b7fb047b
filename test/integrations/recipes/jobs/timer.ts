import { HookAction } from 'nest-hooks';
import { OrderPlacedHook } from '../../support/shop';
import { Mailer } from './mailer';

export class OrderPaidHook {
  constructor(readonly id: string) {}
}

@HookAction(OrderPlacedHook, OrderPaidHook, {
  name: 'remind-to-pay',
  defer: true,
  delay: (hook) => (hook instanceof OrderPaidHook ? 0 : 24 * 3_600_000),
  debounce: { key: ({ id }) => id },
})
export class RemindToPay {
  constructor(private readonly mailer: Mailer) {}

  async handle(hook: OrderPlacedHook | OrderPaidHook) {
    if (hook instanceof OrderPaidHook) return; // this job has replaced the reminder
    await this.mailer.send('reminder', hook.id);
  }
}
