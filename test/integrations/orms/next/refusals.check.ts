import { fromDrizzle, fromSequelize } from 'nest-hooks/orms';

const load = (name: string) => (globalThis as any).requireNext(name);

it('Sequelize 7 is refused, since its ambient transaction could not be left', () => {
  const { Sequelize } = load('@sequelize/core');
  const sequelize = new Sequelize({ dialect: load('@sequelize/postgres').PostgresDialect });

  expect(() => fromSequelize(sequelize)).toThrow(/Sequelize 7.*write `query`/);
});

it('Drizzle 1 is refused on a synchronous driver', () => {
  const db = load('drizzle-orm/node-sqlite').drizzle(':memory:');

  expect(() => fromDrizzle(db)).toThrow('drizzle-orm/libsql');
});
