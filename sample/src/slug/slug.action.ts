import { BadRequestException } from '@nestjs/common';
import { HookAction, type IHookAction } from 'nest-hooks';
import { BeforeSaveHook } from '../posts/posts.hooks.js';

@HookAction(BeforeSaveHook)
export class SlugAction implements IHookAction<BeforeSaveHook> {
  handle({ post }: BeforeSaveHook): void {
    const words = post.title
      .normalize('NFC')
      .toLowerCase()
      .match(/[\p{L}\p{N}][\p{L}\p{N}\p{M}]*/gu);
    if (!words) throw new BadRequestException('The title needs a letter or a digit.');
    post.slug = words.join('-');
  }
}
