import { Injectable } from '@nestjs/common';
import { HookAction, HookContext } from 'nest-hooks';
import { Database } from '../storage/database.js';

export interface AuditEntry {
  hook: string;
  at: string;
}

@Injectable()
export class AuditService {
  constructor(private readonly database: Database) {
    database.createTable('audit (hook TEXT NOT NULL, at TEXT NOT NULL)');
  }

  // With no hook class, this runs for every hook, after the actions that name one.
  @HookAction()
  async record(hook: object, { transaction }: HookContext): Promise<void> {
    const at = new Date().toISOString();
    // In the caller's transaction if there is one, so the entry is rolled back with its post.
    await (transaction ?? this.database).query(
      'INSERT INTO audit VALUES (?, ?)',
      hook.constructor.name,
      at,
    );
  }

  findAll(): Promise<AuditEntry[]> {
    return this.database.query('SELECT * FROM audit ORDER BY rowid');
  }
}
