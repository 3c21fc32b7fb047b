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
    database.query('CREATE TABLE IF NOT EXISTS audit (hook TEXT NOT NULL, at TEXT NOT NULL)');
  }

  // With no hook class, this runs for every hook, after the actions that name one.
  @HookAction()
  record(hook: object): void {
    const at = new Date().toISOString();
    this.database.query('INSERT INTO audit VALUES (?, ?)', hook.constructor.name, at);
  }

  findAll(): AuditEntry[] {
    return this.database.query('SELECT * FROM audit ORDER BY rowid');
  }
}
