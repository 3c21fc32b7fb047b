import { Inject, Injectable, Module, Scope, type DynamicModule } from '@nestjs/common';
import { HookAction, HooksModule } from 'nest-hooks';
import { AppModule, PriceHook, TaxAction } from './app.js';

@Injectable({ scope: Scope.REQUEST })
class Customer {}

@HookAction(PriceHook)
class DiscountAction {
  constructor(
    readonly customer: Customer,
    @Inject('RATE') readonly rate: number,
  ) {}

  handle(): void {}
}

@HookAction(PriceHook)
class RoundAction {
  handle = (): void => {};
}

@Module({
  imports: [AppModule, HooksModule.forRoot({ disable: TaxAction })],
  providers: [
    Customer,
    DiscountAction,
    { provide: RoundAction, useFactory: () => new RoundAction() },
  ],
})
export class ScopedModule {
  static register(rate: number): DynamicModule {
    return { module: ScopedModule, providers: [{ provide: 'RATE', useValue: rate }] };
  }
}
