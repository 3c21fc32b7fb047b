import { Module, type DynamicModule } from '@nestjs/common';
import { HooksModule } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { AttachmentsModule } from './attachments/attachments.module.js';
import { AuditModule } from './audit/audit.module.js';
import { FollowersModule } from './followers/followers.module.js';
import { ModerationModule } from './moderation/moderation.module.js';
import { PostsModule } from './posts/posts.module.js';
import { SlugModule } from './slug/slug.module.js';
import { StorageModule } from './storage/storage.module.js';

export interface Settings {
  /** Where the SQLite file and the attachments go. */
  dataDir: string;
  /** With this, deferred actions run on BullMQ. Without it, they run in process. */
  redisUrl?: string;
}

@Module({
  imports: [
    HooksModule,
    PostsModule,
    // PostsModule knows none of these. They reach it through its hooks.
    SlugModule,
    ModerationModule,
    AttachmentsModule,
    FollowersModule,
    AuditModule,
  ],
})
export class AppModule {
  static register({ dataDir, redisUrl }: Settings): DynamicModule {
    const queue = redisUrl ? [HooksBullMqModule.forRoot({ connection: { url: redisUrl } })] : [];
    return { module: AppModule, imports: [StorageModule.forRoot(dataDir), ...queue] };
  }
}
