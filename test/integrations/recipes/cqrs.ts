import { AggregateRoot } from '@nestjs/cqrs';

export class Cart extends AggregateRoot {
  constructor(
    readonly id: string,
    readonly prices: number[],
  ) {
    super();
  }

  get total() {
    return this.prices.reduce((sum, price) => sum + price, 0);
  }
}

/** Carries the state only. The publisher and the uncommitted events stay with the caller. */
export const cartType = {
  type: Cart,
  encode: ({ id, prices }: Cart) => ({ id, prices }),
  decode: ({ id, prices }: Pick<Cart, 'id' | 'prices'>) => new Cart(id, prices),
};
