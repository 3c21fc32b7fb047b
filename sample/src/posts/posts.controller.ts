import { Body, Controller, Get, NotFoundException, Param, Post as HttpPost } from '@nestjs/common';
import { HooksService } from 'nest-hooks';
import { CreatePostDto } from './create-post.dto.js';
import type { Link, Post } from './post.js';
import { PostLinksHook } from './posts.hooks.js';
import { PostsRepository } from './posts.repository.js';
import { PostsService } from './posts.service.js';

@Controller('posts')
export class PostsController {
  constructor(
    private readonly hooks: HooksService,
    private readonly posts: PostsRepository,
    private readonly service: PostsService,
  ) {}

  @HttpPost()
  create(@Body() dto: CreatePostDto): Promise<Post> {
    return this.service.create(dto);
  }

  @Get()
  list(): Promise<Post[]> {
    return this.posts.findAll();
  }

  @Get(':slug')
  async show(@Param('slug') slug: string): Promise<Post & { links: Link[] }> {
    const post = await this.posts.findBySlug(slug);
    if (!post) throw new NotFoundException('There is no such post.');
    const { results } = await this.hooks.collect(new PostLinksHook(post));
    return Object.assign(post, { links: results.map(({ value }) => value) });
  }
}
