import { EventPublisher } from '@nestjs/cqrs';
import { Decimal } from 'decimal.js';
import { DateTime } from 'luxon';
import { model, Schema } from 'mongoose';
import { Column, Entity, ManyToOne, OneToMany, PrimaryColumn } from 'typeorm';
import { boot, job, logs, Ping } from '../support/app';
import { until } from '../support/async';
import { Cart, cartType } from './recipes/cqrs';
import { decimalType } from './recipes/decimal';
import { dateTimeType } from './recipes/luxon';
import { bsonTypes, documentType } from './recipes/mongoose';
import { createDatabase } from './support/database';
import { importsOf, ROUTES } from './support/routes';

@Entity()
class Invoice {
  @PrimaryColumn('int') id!: number;
  @Column('timestamptz') issuedAt!: Date;
  @Column('text') margin!: string;
  @OneToMany(() => InvoiceLine, (line) => line.invoice, { cascade: true }) lines!: InvoiceLine[];

  get total() {
    return Decimal.sum(...this.lines.map(({ price }) => price));
  }

  toJSON() {
    return { id: this.id };
  }
}

@Entity()
class InvoiceLine {
  @PrimaryColumn('int') id!: number;
  @Column('numeric', { transformer: { to: String, from: (text) => new Decimal(text) } })
  price!: Decimal;
  @ManyToOne(() => Invoice, (invoice) => invoice.lines) invoice!: Invoice;
}

/** An invoice as TypeORM loads it, whose lines point back to it. */
async function loadInvoice() {
  const database = await createDatabase('postgres');
  const entities = [Invoice, InvoiceLine];
  const { manager } = await database.connect({ entities, synchronize: true });
  const lines = ['0.1', '0.2'].map((price, id) => ({ id, price: new Decimal(price) }));
  await manager.save(Invoice, { id: 7, issuedAt: new Date(5000), margin: 'high', lines });
  const invoice = await manager.findOneOrFail(Invoice, {
    where: { id: 7 },
    relations: { lines: true },
  });
  for (const line of invoice.lines) line.invoice = invoice;
  return invoice;
}

const Product = model(
  'Product',
  new Schema(
    { name: String, price: Schema.Types.Decimal128, addedAt: Date, parts: [{ name: String }] },
    {
      virtuals: {
        label: {
          get(this: any) {
            return `${this.name} at ${this.price}`;
          },
        },
      },
    },
  ),
);
const Brand = model('Brand', new Schema({ name: String }));

describe.each(ROUTES)('a job $title gets', (route) => {
  /** What a deferred action sees of `value`. */
  async function carry<T>(value: T, types: unknown[]): Promise<T> {
    const seen: T[] = [];
    const note = job('note', {}, ({ log }) => void seen.push(log[0]));
    const { hooks, reported } = await boot([note], { defer: { types } }, await importsOf(route));
    await hooks.runHook(Object.assign(new Ping(), { log: [value] }));
    await until(() => seen.length + reported.length > 0);
    expect([reported, logs.warn]).toEqual([[], []]);
    expect(seen[0]).not.toBe(value);
    return seen[0];
  }

  it('a TypeORM entity with its relations, its getter and what toJSON hides', async () => {
    const invoice = await carry(await loadInvoice(), [Invoice, InvoiceLine, decimalType]);
    expect(invoice).toBeInstanceOf(Invoice);
    expect(invoice).toMatchObject({ id: 7, issuedAt: new Date(5000), margin: 'high' });
    expect(invoice.total.toFixed(2)).toBe('0.30');
    expect(invoice.lines).toEqual([expect.any(InvoiceLine), expect.any(InvoiceLine)]);
    for (const line of invoice.lines) expect(line.invoice).toBe(invoice);
  });

  it('Mongoose documents with their ids, virtuals and subdocuments', async () => {
    const fields = { name: 'Desk', price: '19.90', addedAt: new Date(5), parts: [{ name: 'leg' }] };
    const sent = { product: new Product(fields), brand: new Brand({ name: 'Oak' }) };
    const types = [...bsonTypes, documentType(Product), documentType(Brand)];
    const { product, brand } = await carry(sent, types);
    expect(product).toBeInstanceOf(Product);
    expect(brand).toBeInstanceOf(Brand);
    expect([product.id, product.parts[0].id, product.label, product.addedAt]).toEqual([
      sent.product.id,
      sent.product.parts[0].id,
      'Desk at 19.90',
      new Date(5),
    ]);
  });

  it('a cqrs aggregate that has a publisher and uncommitted events', async () => {
    const publisher = new EventPublisher({ publish: jest.fn(), publishAll: jest.fn() });
    const sent = publisher.mergeObjectContext(new Cart('c1', [2, 3]));
    sent.apply(new Ping());
    const cart = await carry(sent, [cartType]);
    expect(cart).toBeInstanceOf(Cart);
    expect([cart.id, cart.total, cart.getUncommittedEvents()]).toEqual(['c1', 5, []]);
    expect(sent.getUncommittedEvents()).toHaveLength(1);
  });

  it('a Decimal with every digit', async () => {
    const digits = '12345678901234567890.123456789012345678901';
    expect((await carry(new Decimal(digits), [decimalType])).toFixed()).toBe(digits);
  });

  it('a luxon DateTime in its zone', async () => {
    const sent = DateTime.fromISO('2026-03-28T12:00:00.123', { zone: 'Europe/Berlin' });
    const time = await carry(sent, [dateTimeType]);
    expect(time.plus({ days: 1 }).toISO()).toBe('2026-03-29T12:00:00.123+02:00');
  });
});

describe('a class of a real library that is not listed', () => {
  it.each([
    ['Decimal', () => new Decimal(1)],
    ['DateTime', () => DateTime.now()],
    ['Brand|model', () => new Brand({ name: 'Oak' })],
  ])('is warned of once, with its path and the cure: %s', async (name, create) => {
    const { hooks } = await boot([job('note')]);
    for (const _ of [1, 2]) await hooks.runHook(Object.assign(new Ping(), { log: [create()] }));
    const warnings = logs.warn.filter((line) => line.includes('`hook.log[0]`'));
    expect(warnings).toEqual([expect.stringMatching(name)]);
    expect(warnings[0]).toContain('defer.types');
  });
});
