/** For each library, the members by which its client and its transactions are known. */
const HANDLES: readonly (readonly [library: string, ...members: string[]])[] = [
  ['Prisma', '$executeRawUnsafe'],
  ['Prisma', '$runCommandRaw'],
  ['MikroORM', 'getUnitOfWork', 'transactional'],
  ['TypeORM', 'getRepository', 'transaction'],
  ['TypeORM', 'startTransaction', 'createTable'],
  ['Drizzle', 'selectDistinct', '$with'],
  ['Kysely', 'selectFrom', 'insertInto'],
  ['Knex', 'queryBuilder', 'raw'],
  ['Sequelize', 'afterCommit', 'rollback'],
  ['Sequelize', 'getQueryInterface', 'transaction'],
  ['pg', 'query', 'escapeIdentifier'],
  ['pg', 'query', 'idleCount'],
  ['MongoDB', 'withTransaction', 'endSession'],
];

/** The library whose transaction or client a value is. Only the wording of messages relies on this. */
export function libraryOfHandle(value: unknown): string | undefined {
  if (Object(value) !== value) return undefined;
  const isOf = ([, ...members]: readonly string[]): boolean =>
    members.every((member) => member in (value as object));
  return HANDLES.find(isOf)?.[0];
}

/** `label` says where the handle is. */
export function handleMessage(label: string, library: string): string {
  return (
    `${label} is a transaction or a client of ${library}; a job cannot carry that. Leave it out. ` +
    "An inline action gets its run's transaction as `context.transaction`, and a job gets one of " +
    'its own there with `transactional: true`.'
  );
}
