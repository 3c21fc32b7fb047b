import { Module } from '@nestjs/common';
import { ModerationAction } from './moderation.action.js';

@Module({ providers: [ModerationAction] })
export class ModerationModule {}
