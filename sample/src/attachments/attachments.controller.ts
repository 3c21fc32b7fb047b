import { Controller, Get, Header, Param, ParseUUIDPipe } from '@nestjs/common';
import { AttachmentsService } from './attachments.service.js';

@Controller('attachments')
export class AttachmentsController {
  constructor(private readonly attachments: AttachmentsService) {}

  @Get(':file')
  @Header('Content-Type', 'text/plain; charset=utf-8')
  read(@Param('file', ParseUUIDPipe) file: string): Promise<string> {
    return this.attachments.read(file);
  }
}
