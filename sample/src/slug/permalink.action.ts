import { HookAction, type IHookAction } from 'nest-hooks';
import type { Link } from '../posts/post.js';
import { PostLinksHook } from '../posts/posts.hooks.js';

@HookAction(PostLinksHook)
export class PermalinkAction implements IHookAction<PostLinksHook> {
  handle({ post }: PostLinksHook): Link {
    return { rel: 'self', href: `/posts/${encodeURIComponent(post.slug)}` };
  }
}
