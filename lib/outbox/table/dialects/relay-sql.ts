import { hasCode } from '../../../support/driver-errors.js';
import type { Database } from '../database.js';
import { oneOf, raw, roundUp, sql, type Sql } from '../sql.js';

const SYNTAX_ERROR = '1064';

class RelaySql {
  readonly forUpdate: Sql = sql`FOR UPDATE`;
  constructor(protected readonly database: Database) {}

  integer(value: number): Sql {
    return sql`${value}`;
  }

  limit(count: number): Sql {
    return sql`LIMIT ${raw(roundUp(count))}`;
  }

  range(_index: string, column: Sql, value: Sql): { from: Sql; isInRange: Sql; order: Sql } {
    return {
      from: this.database.table,
      isInRange: sql`${column} = ${value}`,
      order: sql`available_at, seq`,
    };
  }

  delete(ids: readonly string[], where: Sql): Promise<void> {
    return this.database.delete(ids, where);
  }

  updateUnlocked(ids: readonly string[], set: Sql, where: Sql): Promise<void> {
    return this.database.update(ids, set, where);
  }
}

class SqliteRelaySql extends RelaySql {
  override readonly forUpdate = sql``;
}

class PostgresRelaySql extends RelaySql {
  override integer(value: number): Sql {
    return sql`CAST(${value} AS BIGINT)`;
  }

  override async delete(ids: readonly string[], where: Sql): Promise<void> {
    const { root, table } = this.database;
    await root.run(
      sql`DELETE FROM ${table} WHERE id = ANY(ARRAY(SELECT json_array_elements_text(CAST(CAST(${JSON.stringify(ids)} AS TEXT) AS JSON)))) AND CASE WHEN ${where} THEN TRUE END`,
    );
  }

  override limit(count: number): Sql {
    return sql`LIMIT (SELECT CAST(${count} AS BIGINT))`;
  }

  override range(
    _index: string,
    column: Sql,
    value: Sql,
  ): { from: Sql; isInRange: Sql; order: Sql } {
    return {
      from: this.database.table,
      isInRange: sql`${column} = ANY(ARRAY[CAST(${value} AS TEXT)])`,
      order:
        _index === 'by_writer'
          ? sql`${column}, is_delayed, available_at, seq`
          : sql`${column}, available_at, seq`,
    };
  }

  override async updateUnlocked(ids: readonly string[], set: Sql, where: Sql): Promise<void> {
    const { root, table } = this.database;
    await root.run(
      sql`UPDATE ${table} SET ${set} WHERE id = ANY(ARRAY(
        SELECT id FROM ${table} WHERE id IN (${oneOf(ids)}) AND CASE WHEN ${where} THEN TRUE END FOR UPDATE SKIP LOCKED))`,
    );
  }
}

class MySqlRelaySql extends RelaySql {
  private skipsLocked = true;

  override range(
    index: string,
    column: Sql,
    value: Sql,
  ): { from: Sql; isInRange: Sql; order: Sql } {
    return {
      ...super.range(index, column, value),
      from: sql`${this.database.table} FORCE INDEX (${raw(index)})`,
    };
  }

  override async updateUnlocked(ids: readonly string[], set: Sql, where: Sql): Promise<void> {
    if (!this.skipsLocked) return super.updateUnlocked(ids, set, where);
    const { table } = this.database;
    try {
      await this.database.change(
        sql`UPDATE (SELECT id AS free_id FROM ${table} FORCE INDEX (PRIMARY) WHERE id IN (${oneOf(ids)})
            ${this.limit(ids.length)} FOR UPDATE SKIP LOCKED) AS unlocked
          STRAIGHT_JOIN ${table} FORCE INDEX (PRIMARY) ON id = free_id SET ${set} WHERE ${where}`,
      );
    } catch (error) {
      if (!hasCode(error, SYNTAX_ERROR)) throw error;
      this.skipsLocked = false;
      await super.updateUnlocked(ids, set, where);
    }
  }
}

const CLASSES = { postgres: PostgresRelaySql, mysql: MySqlRelaySql, sqlite: SqliteRelaySql };
const known = new WeakMap<Database, RelaySql>();

export function relaySqlOf(database: Database): RelaySql {
  if (!known.has(database)) known.set(database, new CLASSES[database.options.dialect](database));
  return known.get(database)!;
}
