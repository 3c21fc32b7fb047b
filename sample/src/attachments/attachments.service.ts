import { randomUUID } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Inject, Injectable, NotFoundException } from '@nestjs/common';
import { HookAction, HookContext } from 'nest-hooks';
import type { Link } from '../posts/post.js';
import { BeforeSaveHook, PostLinksHook } from '../posts/posts.hooks.js';
import { DATA_DIR } from '../storage/database.js';

@Injectable()
export class AttachmentsService {
  private readonly folder: string;

  constructor(@Inject(DATA_DIR) dataDir: string) {
    this.folder = join(dataDir, 'attachments');
    mkdirSync(this.folder, { recursive: true });
  }

  @HookAction(BeforeSaveHook, { when: (hook) => Boolean(hook.attachment) })
  async store(hook: BeforeSaveHook, context: HookContext): Promise<void> {
    const file = randomUUID();
    const path = join(this.folder, file);
    // Registered ahead of the write, which may itself fail halfway.
    context.onRollback(() => rm(path, { force: true }));
    await writeFile(path, hook.attachment!);
    hook.post.attachmentFile = file;
  }

  @HookAction(PostLinksHook)
  link({ post }: PostLinksHook): Link | undefined {
    if (!post.attachmentFile) return undefined;
    return { rel: 'attachment', href: `/attachments/${post.attachmentFile}` };
  }

  async read(file: string): Promise<string> {
    try {
      return await readFile(join(this.folder, file), 'utf8');
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
      throw new NotFoundException('There is no such attachment.');
    }
  }
}
