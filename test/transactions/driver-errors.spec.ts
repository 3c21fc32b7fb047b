import { errorChain, isTransactionConflict } from '../../lib/support/driver-errors';

const errorWith = (fields: object) => Object.assign(new Error('failed'), fields);

// The integration suite provokes real ones on PostgreSQL and MySQL.
describe('isTransactionConflict', () => {
  it.each([
    ["PostgreSQL's deadlock", { code: '40P01' }],
    ["MariaDB's changed row, under TypeORM", { driverError: errorWith({ errno: 1020 }) }],
    ["Prisma's on a model", { code: 'P2034' }],
    ["Prisma's on raw SQL, up to version 6", { code: 'P2010', meta: { code: '1213' } }],
    ["SQLite's outdated snapshot", { code: 'SQLITE_BUSY_SNAPSHOT' }],
    ["SQLite's lock, from a driver with no codes", { message: 'database is locked' }],
    ["MongoDB's write conflict", { code: 112, errorLabels: ['TransientTransactionError'] }],
    ['one among the errors of a parallel run', { errors: [errorWith({ code: '40001' })] }],
  ])('knows %s', (_name, fields) => {
    expect(isTransactionConflict(errorWith(fields))).toBe(true);
  });

  it.each([
    ['a duplicate key', errorWith({ code: 'P2010', meta: { code: '23505' } })],
    ["MySQL's lock timeout", errorWith({ errno: 1205 })],
    ["an app's own number", errorWith({ code: 40_001, cause: errorWith({ code: 1213 }) })],
    ['a commit of unknown result', errorWith({ errorLabels: ['UnknownTransactionCommitResult'] })],
    ['what is no error', null],
  ])('does not take %s for one', (_name, error) => {
    expect(isTransactionConflict(error)).toBe(false);
  });
});

it('errorChain gives each cause once, outermost first', () => {
  const inner = errorWith({ errors: ['text'] });
  const outer = errorWith({ cause: inner, original: inner });
  inner.cause = outer;

  expect(errorChain(outer)).toEqual([outer, inner, 'text']);
});
