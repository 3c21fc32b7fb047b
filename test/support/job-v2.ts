import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { OrderPlacedHook } from './job-v1';

/** A job as version 2 was first written. The file must never change. */
export const JOB_V2 = JSON.parse(readFileSync(join(__dirname, '../fixtures/job-v2.json'), 'utf8'));

export class Money {
  #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
}

export class Order {
  lines = [{ order: this, price: new Money(250n) }];
  byPrice = new Map([[this.lines[0].price, this.lines[0]]]);
  link = new URL('https://example.com/orders/7');
  coupon = /^a\/b$/iu;
  weights = new Float32Array([0.5, NaN]);
  problem = Object.assign(new TypeError('late', { cause: new Date(0) }), {
    stack: 'here',
    code: 7,
  });

  get total() {
    return this.lines[0].price.cents;
  }
}

export class RushOrderHook extends OrderPlacedHook {}

export const TYPES = [
  Order,
  RushOrderHook,
  { type: Money, name: 'money', encode: ({ cents }) => cents, decode: (cents) => new Money(cents) },
];
