import { UnprocessableEntityException } from '@nestjs/common';
import { HookAction, type IHookAction } from 'nest-hooks';
import { BeforeSaveHook } from '../posts/posts.hooks.js';

const BANNED = /\b(casino|lottery)\b/i;

// First, so that no work is done for a post that is going to be refused.
@HookAction(BeforeSaveHook, { priority: 10 })
export class ModerationAction implements IHookAction<BeforeSaveHook> {
  handle({ post }: BeforeSaveHook): void {
    const banned = BANNED.exec(`${post.title} ${post.body}`);
    if (banned) throw new UnprocessableEntityException(`A post may not mention "${banned[0]}".`);
  }
}
