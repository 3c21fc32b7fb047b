import { Module } from '@nestjs/common';
import { PermalinkAction } from './permalink.action.js';
import { SlugAction } from './slug.action.js';

@Module({ providers: [SlugAction, PermalinkAction] })
export class SlugModule {}
