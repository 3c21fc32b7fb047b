import { HooksError } from '../../support/errors.js';

const BITS_PER_DIGIT = Math.log2(10);

/** More than any `BigInt` has, and few enough for `BigInt.asIntN`. */
const MAX_BITS = 2 ** 31;

/** The writer pays one byte for a number, whose JSON has up to this many bytes. That of a character has up to six. */
const MOST_PER_BYTE = 25;
const ENVELOPE = '{"json":,"meta":{"values":{}}}'.length;

export class PayloadTooLargeError extends HooksError {
  constructor(maxBytes: number) {
    super(
      'HOOKS_LIMIT',
      `The hook, with its context, is larger than \`defer.maxPayloadBytes\` (${maxBytes}). ` +
        'Put an id in the hook in place of the data, or raise the limit.',
    );
  }
}

/**
 * What is left of `maxPayloadBytes` while a payload is written. The writer pays for each part as
 * it goes, so the limit bounds its time and memory. It must never pay more than the part takes in
 * the JSON, or it would refuse a payload that fits.
 */
export class ByteBudget {
  private spent = 0;

  constructor(
    private readonly maxBytes: number,
    private readonly bytesUsed: number,
  ) {}

  /** The most that the parts so far can take in the JSON. */
  get mostBytes(): number {
    return MOST_PER_BYTE * this.spent + ENVELOPE;
  }

  spend(bytes: number): void {
    this.spent += bytes;
    if (this.remaining < 0) throw new PayloadTooLargeError(this.maxBytes);
  }

  /** Refuses a number with too many digits. Working the digits out could take minutes. */
  checkDigits(value: bigint): void {
    const bits = Math.min(Math.ceil(this.remaining * BITS_PER_DIGIT) + 1, MAX_BITS);
    if (BigInt.asIntN(bits, value) !== value) throw new PayloadTooLargeError(this.maxBytes);
  }

  private get remaining(): number {
    return this.maxBytes - this.bytesUsed - this.spent;
  }
}
