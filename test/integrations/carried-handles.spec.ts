// What an ORM adds to a hook, beyond its models: handles and embeddables.
import { EntitySchema, MikroORM } from '@mikro-orm/postgresql';
import { Carrier, courier } from '../jobs/courier';
import { closeLater, logs } from '../support/app';
import { failureOf } from '../support/async';
import { kits } from './orms/kits';
import { connect } from './orms/orm-shop';
import { createDatabase } from './support/database';

it.each(kits(({ dialect }) => dialect === 'postgres'))(
  'a handle of %s on a hook is refused, and the error points to context.transaction',
  async (name, kit) => {
    const { orm } = await connect(kit);
    const send = await courier();
    await orm.transaction(async (tx) => {
      for (const handle of [tx, orm.client]) {
        const { cause } = await failureOf(send(new Carrier({ handle })));
        const library = /^`hook.value.handle` is a transaction or a client of (\w+);/;
        expect(name).toMatch(new RegExp(`^${library.exec(cause.message)?.[1]}`, 'i'));
        expect(cause).toMatchObject({
          code: 'HOOKS_UNSERIALIZABLE',
          message: expect.stringContaining('`context.transaction`'),
        });
      }
    });
    expect(logs.warn).toEqual([]);
  },
);

it('an embeddable of MikroORM is warned of only if it loses something of its own', async () => {
  class Address {
    floor = undefined;
  }
  class Price {
    get label() {
      return '';
    }
  }
  class Login {}
  class Shop {}
  const text = { type: 'string', nullable: true };
  const embeddable = (type, properties) =>
    new EntitySchema({ class: type, embeddable: true, properties });
  const embedded = (type) => ({ kind: 'embedded', entity: () => type });
  const properties: any = {
    id: { type: 'number', primary: true },
    address: embedded(Address),
    price: embedded(Price),
    login: embedded(Login),
  };
  const entities = [
    embeddable(Address, { city: text, floor: text }),
    embeddable(Price, { currency: text }),
    embeddable(Login, { password: { ...text, hidden: true } }),
    new EntitySchema({ class: Shop, properties }),
  ];
  const { url } = await createDatabase('postgres');
  const orm = closeLater(await MikroORM.init({ clientUrl: url, entities }));
  const { address, price, login } = orm.em.fork().merge<any>(Shop, {
    id: 1,
    address: { city: 'Oslo' },
    price: { currency: 'NOK' },
    login: { password: 'pw' },
  });

  const send = await courier();
  expect((await send(new Carrier(address))).value).toEqual({ city: 'Oslo' });
  expect(logs.warn).toEqual([]);
  await send(new Carrier([price, login]));
  expect(logs.warn).toEqual([
    expect.stringMatching(/without the getter `label`. List `Price` in `defer.types`.$/),
    expect.stringMatching(/without the field `password`. List `Login` in `defer.types`.$/),
  ]);
});
