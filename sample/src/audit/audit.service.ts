import { Injectable } from '@nestjs/common';
import { HookAction } from 'nest-hooks';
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
  async record(hook: object): Promise<void> {
    const at = new Date().toISOString();
    await this.database.query('INSERT INTO audit VALUES (?, ?)', hook.constructor.name, at);
  }

  findAll(): Promise<AuditEntry[]> {
    return this.database.query('SELECT * FROM audit ORDER BY rowid');
  }
}
