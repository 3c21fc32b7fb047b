import { Injectable } from '@nestjs/common';
import { HooksService } from 'nest-hooks';
import type { CreatePostDto } from './create-post.dto.js';
import type { Post } from './post.js';
import { BeforeSaveHook, PostPublishedHook } from './posts.hooks.js';
import { PostsRepository } from './posts.repository.js';

@Injectable()
export class PostsService {
  constructor(
    private readonly hooks: HooksService,
    private readonly posts: PostsRepository,
  ) {}

  /** If any step fails, the transaction rolls back, the actions are undone, and no job runs. */
  create({ title, body, attachment, tags }: CreatePostDto): Promise<Post> {
    return this.hooks.transaction(async (transaction) => {
      const hook = await this.hooks.runHook(new BeforeSaveHook({ title, body }, attachment));
      const post = await this.posts.insert(transaction, hook.post);
      await this.hooks.runHook(new PostPublishedHook(post));
      await this.posts.tag(transaction, post, tags ?? []);
      return post;
    });
  }
}
