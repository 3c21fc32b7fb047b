import { HookAction, type IHookAction } from 'nest-hooks';
import { PostPublishedHook } from '../posts/posts.hooks.js';
import { Partner } from './partner.js';

// The blog is one feed, so no post overtakes an earlier one, even if that waits for a retry.
@HookAction(PostPublishedHook, {
  name: 'syndicate-post',
  defer: true,
  ordered: { key: () => 'feed' },
  retry: { attempts: 10, delay: 300, factor: 2 },
})
export class SyndicateAction implements IHookAction<PostPublishedHook> {
  constructor(private readonly partner: Partner) {}

  handle({ post }: PostPublishedHook): Promise<void> {
    return this.partner.announce(post.slug);
  }
}
