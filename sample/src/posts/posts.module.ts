import { Module } from '@nestjs/common';
import { PostsController } from './posts.controller.js';
import { PostsRepository } from './posts.repository.js';

@Module({ controllers: [PostsController], providers: [PostsRepository] })
export class PostsModule {}
