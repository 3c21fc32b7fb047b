import { Module } from '@nestjs/common';
import { FollowersController } from './followers.controller.js';
import { FollowersService } from './followers.service.js';

@Module({ controllers: [FollowersController], providers: [FollowersService] })
export class FollowersModule {}
