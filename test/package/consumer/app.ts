import 'reflect-metadata';
import { Injectable, Module } from '@nestjs/common';
import { HookAction, HookContext, HooksModule, HooksService } from 'nest-hooks';
import type { IHook, IHookAction } from 'nest-hooks';

export class PriceHook implements IHook {
  constructor(public cents: number) {}
}

@Injectable()
class Rates {
  readonly tax = 1.2;
}

@HookAction(PriceHook, { when: (hook) => hook.cents > 0 })
export class TaxAction implements IHookAction<PriceHook> {
  constructor(private readonly rates: Rates) {}

  async handle(hook: PriceHook, context: HookContext): Promise<PriceHook> {
    context.stop();
    return new PriceHook(hook.cents * this.rates.tax);
  }
}

@Injectable()
export class Shop {
  readonly sold: number[] = [];

  constructor(readonly hooks: HooksService) {}

  async price(cents: number): Promise<number> {
    return (await this.hooks.runHook(new PriceHook(cents))).cents;
  }

  @HookAction(PriceHook, { name: 'note', defer: true, before: TaxAction })
  note(hook: PriceHook): void {
    this.sold.push(hook.cents);
  }
}

@Module({ imports: [HooksModule], providers: [Rates, TaxAction, Shop] })
export class AppModule {}
