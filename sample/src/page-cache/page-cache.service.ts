import { Injectable } from '@nestjs/common';
import { HookAction } from 'nest-hooks';
import { PostPublishedHook } from '../posts/posts.hooks.js';

export const POST_LIST = '/posts';

@Injectable()
export class PageCache {
  /** Holds promises, so that an eviction also drops a page that is still being made. */
  private readonly pages = new Map<string, Promise<unknown>>();

  get(path: string): Promise<unknown> | undefined {
    return this.pages.get(path);
  }

  set(path: string, page: Promise<unknown>): void {
    this.pages.set(path, page);
    page.catch(() => this.pages.delete(path));
  }

  // Inline, this would also run for a save that is rolled back. As a job, it might run after the
  // response, and the author would still see the old list.
  @HookAction(PostPublishedHook, { afterCommit: true })
  evict(): void {
    this.pages.delete(POST_LIST);
  }
}
