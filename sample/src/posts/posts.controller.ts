import {
  Body,
  Controller,
  Get,
  Logger,
  NotFoundException,
  Param,
  Post as HttpPost,
} from '@nestjs/common';
import { HookHandOffError, HooksService } from 'nest-hooks';
import { CreatePostDto } from './create-post.dto.js';
import type { Link, Post } from './post.js';
import { BeforeSaveHook, PostLinksHook, PostPublishedHook } from './posts.hooks.js';
import { PostsRepository } from './posts.repository.js';

@Controller('posts')
export class PostsController {
  private readonly logger = new Logger(PostsController.name);

  constructor(
    private readonly hooks: HooksService,
    private readonly posts: PostsRepository,
  ) {}

  @HttpPost()
  async create(@Body() { title, body, attachment }: CreatePostDto): Promise<Post> {
    // If the insert fails, whatever the actions did is rolled back.
    const post = await this.hooks.runAround(
      new BeforeSaveHook({ title, body }, attachment),
      (hook) => this.posts.insert(hook.post),
    );

    try {
      await this.hooks.runHook(new PostPublishedHook(post));
    } catch (error) {
      // The post is saved, so a queue that is down is our problem and not the author's.
      if (!(error instanceof HookHandOffError)) throw error;
      this.logger.error(error.message);
    }
    return post;
  }

  @Get()
  list(): Post[] {
    return this.posts.findAll();
  }

  @Get(':slug')
  async show(@Param('slug') slug: string): Promise<Post & { links: Link[] }> {
    const post = this.posts.findBySlug(slug);
    if (!post) throw new NotFoundException('There is no such post.');
    const { results } = await this.hooks.collect(new PostLinksHook(post));
    return { ...post, links: results.map(({ value }) => value) };
  }
}
