import { HooksOutboxModule } from 'nest-hooks/outbox';
import { BACK_ENDS, createBackEnd, type BackEndName } from './back-ends';
import { createDatabase, DIALECTS, type Dialect } from './database';

/** Every way that a job can take to its worker, for `describe.each`. */
export const ROUTES = BACK_ENDS.flatMap((backEnd) => [
  { title: backEnd, backEnd, dialect: undefined },
  ...DIALECTS.map((dialect) => ({ title: `${backEnd}, through ${dialect}`, backEnd, dialect })),
]);

/** The modules that send an app's jobs that way. */
export async function importsOf({ backEnd, dialect }: { backEnd: BackEndName; dialect?: Dialect }) {
  const imports: unknown[] = (await createBackEnd(backEnd)).imports();
  if (!dialect) return imports;
  const dataSource = await (await createDatabase(dialect)).connect();
  const query = (sql, params) => dataSource.query(sql, params);
  return [...imports, HooksOutboxModule.forRoot({ dialect, query })];
}
