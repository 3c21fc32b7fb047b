import { Module } from '@nestjs/common';
import { Partner } from './partner.js';
import { SyndicateAction } from './syndicate.action.js';

@Module({ providers: [Partner, SyndicateAction] })
export class SyndicationModule {}
