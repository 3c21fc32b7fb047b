import { Decimal } from 'decimal.js';

export const decimalType = {
  type: Decimal,
  encode: String,
  decode: (text: string) => new Decimal(text),
};
