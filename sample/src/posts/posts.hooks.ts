import { CollectHook } from 'nest-hooks';
import type { Draft, Link, Post } from './post.js';

/** A post is about to be saved. An action may change it, or refuse it by throwing. */
export class BeforeSaveHook {
  constructor(
    readonly post: Draft,
    readonly attachment?: string,
  ) {}
}

/** A post has been saved. */
export class PostPublishedHook {
  constructor(readonly post: Post) {}
}

/** A post is being shown. An action may return a link to show with it. */
export class PostLinksHook extends CollectHook<Link> {
  constructor(readonly post: Post) {
    super();
  }
}
