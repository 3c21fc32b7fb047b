import { Collection, EntitySchema, MikroORM, Type, wrap } from '@mikro-orm/postgresql';
import { Decimal } from 'decimal.js';
import { model, Schema } from 'mongoose';
import { DataTypes, Model, Sequelize } from 'sequelize';
import { Carrier, courier } from '../jobs/courier';
import { closeLater, logs } from '../support/app';
import { failureOf } from '../support/async';
import { decimalType } from './recipes/decimal';
import { entityType } from './recipes/mikro-orm-entity';
import { bsonTypes, documentType } from './recipes/mongoose';
import { modelType } from './recipes/sequelize-model';
import { createDatabase } from './support/database';

/** What a deferred action gets of `value`. */
async function carry(value, defer = {}) {
  const send = await courier(Carrier, { defer });
  return (await send(new Carrier(value))).value;
}

const refusalOf = async (value, defer = {}) => (await failureOf(carry(value, defer))).cause.message;

describe('a Sequelize model', () => {
  async function loadOrder() {
    const { url } = await createDatabase('postgres');
    const sequelize = closeLater(new Sequelize(url, { logging: false }));
    class Purchase extends Model {
      toJSON() {
        return { id: this.get('id'), note: this.get('note') };
      }
    }
    const note = {
      type: DataTypes.TEXT,
      get(this: Model) {
        return `Note: ${this.getDataValue('note')}`;
      },
    };
    Purchase.init({ note, margin: DataTypes.INTEGER, extra: DataTypes.JSONB }, { sequelize });
    const Line = sequelize.define('Line', { price: DataTypes.DECIMAL });
    const Tag = sequelize.define('Tag', { name: DataTypes.TEXT });
    Purchase.hasMany(Line, { as: 'lines' });
    Purchase.belongsTo(Purchase, { as: 'replaces' });
    Line.belongsToMany(Tag, { as: 'tags', through: 'LineTag' });
    await sequelize.sync();

    const include = [{ association: 'lines', include: ['tags'] }, 'replaces'];
    const lines = [{ price: '0.10', tags: [{ name: 'new' }] }, { price: '0.20' }];
    const values = { note: 'gift', margin: 3, extra: { a: [1] }, lines, replaces: { note: 'old' } };
    const { id }: any = await Purchase.create(values, { include });
    const order: any = await Purchase.findByPk(id, { include, order: [['lines', 'id', 'ASC']] });
    return { order, Purchase, Line };
  }

  it('arrives by the recipe with its getters and associations, and can be saved', async () => {
    const { order, Purchase, Line } = await loadOrder();
    const got = await carry(order, { types: [modelType(Purchase)], strictTypes: true });
    expect([got, got.replaces, got.lines[1]]).toEqual([
      expect.any(Purchase),
      expect.any(Purchase),
      expect.any(Line),
    ]);
    expect([got.note, got.margin, got.createdAt]).toEqual(['Note: gift', 3, order.createdAt]);
    expect(got.get({ plain: true })).toEqual(order.get({ plain: true }));
    expect([got.lines[0].tags[0].name, got.changed()]).toEqual(['new', false]);

    await got.update({ margin: 4 });
    expect([(await order.reload()).margin, await Purchase.count()]).toEqual([4, 2]);
  });

  it('keeps an association that was loaded and is empty', async () => {
    const { order, Purchase } = await loadOrder();
    const first = await Purchase.findByPk(order.replaces.id, { include: ['lines', 'replaces'] });
    const got = await carry(first, { types: [modelType(Purchase)] });
    expect([got.lines, got.replaces]).toEqual([[], null]);
  });

  it('that is not listed is named as one, with cures that work', async () => {
    const { order } = await loadOrder();
    expect(await carry(order)).toEqual(order.toJSON());
    expect(logs.warn).toEqual([
      expect.stringMatching(
        /^`hook.value` is a Sequelize model of `Purchase`.* plain data.* with `encode` and `decode`/,
      ),
    ]);
    const plain = order.get({ plain: true });
    expect(await carry(plain, { strictTypes: true })).toEqual(plain);
  });

  it('that is listed as a bare class is blamed for what fails in its internal state', async () => {
    const { order, Purchase } = await loadOrder();
    expect(await refusalOf(order, { types: [Purchase] })).toMatch(
      /^`hook.value` is a Sequelize model of `Purchase`, which `defer.types` lists without `encode`.*`hook.value._options.* Give `Purchase` `encode` and `decode`/,
    );
  });

  it("that is listed as a bare class is not blamed for the user's own values", async () => {
    const { Line } = await loadOrder();
    await carry(Line.build({ price: new Decimal(1) }), { types: [Line] });
    expect(logs.warn).toEqual([expect.stringContaining('List `Decimal` in `defer.types`')]);
  });
});

describe('a Mongoose document', () => {
  const Shelf = model(
    'Shelf',
    new Schema({ name: String, parts: [{ name: String }], sizes: { type: Map, of: Number } }),
  );
  const create = (more = {}) => new Shelf({ name: 'Oak', parts: [{ name: 'leg' }], ...more });

  it('arrives by the recipe with its maps and subdocuments', async () => {
    const sent = create({ sizes: { width: 2 } });
    const got = await carry(sent, {
      types: [...bsonTypes, documentType(Shelf)],
      strictTypes: true,
    });
    expect([got.id, got.parts[0].id, got.sizes.get('width')]).toEqual([
      sent.id,
      sent.parts[0].id,
      2,
    ]);
  });

  it('that is not listed is named by its model', async () => {
    expect(await refusalOf(create(), { strictTypes: true })).toMatch(
      /^`hook.value` is a Mongoose document of `Shelf`.* list `Shelf` in `defer.types`, with `encode`/,
    );
  });

  it('that is listed as a bare class gets one message, about the model', async () => {
    const aboutModel =
      /^`hook.value` is a Mongoose document of `Shelf`, which .* Give `Shelf` `encode`/;
    await carry(create(), { types: [Shelf] });
    expect(logs.warn).toEqual([expect.stringMatching(aboutModel)]);
    expect(await refusalOf(create({ sizes: { width: 2 } }), { types: [Shelf] })).toMatch(
      aboutModel,
    );
  });

  it.each([
    ['subdocument', () => create().parts[0]],
    ['map', () => create({ sizes: { width: 2 } }).sizes],
  ])('is pointed to when only its %s is in the hook', async (noun, part) => {
    expect(await refusalOf(part(), { strictTypes: true })).toContain(
      `\`hook.value\` is a Mongoose ${noun}, which works only as a part of the object that owns it`,
    );
  });
});

describe('a MikroORM entity', () => {
  class FeeType extends Type<Decimal, string> {
    convertToDatabaseValue = (fee) => String(fee);
    convertToJSValue = (text) => new Decimal(text);
    getColumnType = () => 'numeric';
  }

  async function loadAuthor(populate) {
    class Publisher {}
    class Book {}
    class Author {
      books = new Collection<any>(this);
      get titles() {
        return this.books.map(({ title }) => title);
      }
    }
    const id = { type: 'number', primary: true };
    const schemas: [any, any][] = [
      [Publisher, { id, name: { type: 'string' } }],
      [
        Book,
        { id, title: { type: 'string' }, author: { kind: 'm:1', entity: () => Author, ref: true } },
      ],
      [
        Author,
        {
          id,
          born: { type: 'Date' },
          sold: { type: 'bigint' },
          fee: { type: new FeeType() },
          password: { type: 'string', hidden: true },
          books: { kind: '1:m', entity: () => Book, mappedBy: 'author', orderBy: { id: 'asc' } },
          publisher: { kind: 'm:1', entity: () => Publisher, ref: true },
        },
      ],
    ];
    const entities = schemas.map(
      ([type, properties]) => new EntitySchema({ class: type, properties }),
    );
    const { url } = await createDatabase('postgres');
    const orm = closeLater(await MikroORM.init({ clientUrl: url, entities }));
    await orm.schema.createSchema();

    const em = orm.em.fork();
    const books = [{ title: 'First' }, { title: 'Second' }];
    const publisher = { name: 'Oak Press' };
    em.create<any>(Author, {
      id: 7,
      born: new Date(5000),
      password: 'pw',
      sold: 9n,
      fee: new Decimal('0.1'),
      books,
      publisher,
    });
    await em.flush();
    const author: any = await orm.em.fork().findOneOrFail<any>(Author, 7, { populate });
    return { author, Author, Book, types: [entityType(orm, Author), decimalType] };
  }

  it('arrives by the recipe with its collection, its reference and what toJSON hides', async () => {
    const { author, Author, Book, types } = await loadAuthor(['books', 'publisher']);
    const got = await carry(author, { types, strictTypes: true });
    expect(got).toBeInstanceOf(Author);
    expect(got).not.toBe(author);
    expect([got.born, got.password, got.titles]).toEqual([
      new Date(5000),
      'pw',
      ['First', 'Second'],
    ]);
    expect([got.sold, got.fee]).toStrictEqual([9n, new Decimal('0.1')]);
    expect(got.books[0]).toBeInstanceOf(Book);
    expect(got.books[0].author.unwrap()).toBe(got);
    expect(got.publisher.getEntity().name).toBe('Oak Press');
  });

  it('fails the run if it has no primary key yet', async () => {
    const { author, types } = await loadAuthor([]);
    author.id = undefined;
    await expect(carry(author, { types })).rejects.toMatchObject({
      cause: { code: 'HOOKS_UNSERIALIZABLE', cause: { message: 'Flush before you run the hook.' } },
    });
  });

  it('can load in the job the relations that the caller had not loaded', async () => {
    const { author, types } = await loadAuthor([]);
    const got = await carry(author, { types, strictTypes: true });
    expect([got.books.isInitialized(), got.publisher.isInitialized()]).toEqual([false, false]);
    await got.books.load();
    expect([got.titles, (await got.publisher.load()).name]).toEqual([
      ['First', 'Second'],
      'Oak Press',
    ]);
  });

  it('that is not listed is named as one, and so are its parts', async () => {
    const { author } = await loadAuthor(['books']);
    const strict = { strictTypes: true };
    expect(await refusalOf(author, strict)).toMatch(/MikroORM entity of `Author`.* with `encode`/);
    expect(await refusalOf(author.books, strict)).toContain('is a MikroORM collection');
    expect(await refusalOf(author.publisher, strict)).toContain('is a MikroORM reference');
    const plain = wrap(author).toObject();
    expect(await carry(plain, { ...strict, types: [decimalType] })).toEqual(plain);
  });

  it('that is listed as a bare class gets one warning, about the entity', async () => {
    const { author, Author } = await loadAuthor(['books', 'publisher']);
    await carry(author, { types: [Author, decimalType] });
    expect(logs.warn).toEqual([
      expect.stringMatching(
        /^`hook.value` is a MikroORM entity of `Author`.* Give `Author` `encode`/,
      ),
    ]);
  });
});
