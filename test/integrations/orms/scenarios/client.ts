import { inspect } from 'node:util';
import { ormOf } from '../../../../lib/orms/orm';
import { failureOf } from '../../../support/async';
import type { Scenario } from './stage';

/** These are about the adapter alone, so one set-up is enough. */
const isFor = ({ hasOutbox }) => !hasOutbox;

export const CLIENT: Scenario[] = [
  {
    name: 'keeps the values of a statement out of its error',
    isFor,
    async play({ kit, orm, database }) {
      await database.query('CREATE TABLE notes (text TEXT, n INT NOT NULL)');
      const sql = `INSERT INTO notes VALUES (${kit.dialect === 'postgres' ? '$1' : '?'}, NULL)`;
      const error = await failureOf(kit.from(orm.client).query(sql, ['a secret - so hide it']));
      const printed = inspect(error, { depth: 8, showHidden: true });
      expect(printed).toMatch(/null/i);
      expect(printed).not.toMatch(/a secret|hide it/);
    },
  },
  {
    name: 'knows its connections',
    isFor,
    async play({ kit, orm }) {
      const { isShared, limit } = ormOf(kit.from(orm.client))!.connections();
      const isSqlite = kit.dialect === 'sqlite';
      const isHidden = /^(Kysely|Prisma|MikroORM)/.test(kit.name);
      const poolSize = kit.name.startsWith('Sequelize') ? 5 : isHidden ? undefined : 10;
      expect({ isShared, limit }).toEqual({ isShared: isSqlite, limit: isSqlite ? 1 : poolSize });
    },
  },
  {
    name: 'knows its database when a bundler has renamed the classes',
    isFor: (stage) => isFor(stage) && /^(Kysely|MikroORM)/.test(stage.kit.name),
    async play({ kit, orm: { client } }) {
      const named = client.getPlatform?.() ?? client.getExecutor().adapter;
      const restore: (() => void)[] = [];
      for (let type = named.constructor; type.prototype; type = Object.getPrototypeOf(type)) {
        const [renamed, value] = [type, type.name];
        Object.defineProperty(renamed, 'name', { value: 'e' });
        restore.push(() => Object.defineProperty(renamed, 'name', { value }));
      }
      try {
        expect(kit.from(client).dialect).toBe(kit.dialect);
      } finally {
        for (const undo of restore) undo();
      }
    },
  },
];
