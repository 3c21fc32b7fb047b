import { Controller, Get } from '@nestjs/common';
import { AuditService, type AuditEntry } from './audit.service.js';

@Controller('audit')
export class AuditController {
  constructor(private readonly audit: AuditService) {}

  @Get()
  list(): Promise<AuditEntry[]> {
    return this.audit.findAll();
  }
}
