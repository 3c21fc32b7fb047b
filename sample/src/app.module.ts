import { Module, type DynamicModule } from '@nestjs/common';
import { HooksModule } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { HooksOutboxModule } from 'nest-hooks/outbox';
import { AttachmentsModule } from './attachments/attachments.module.js';
import { AuditModule } from './audit/audit.module.js';
import { FollowersModule } from './followers/followers.module.js';
import { ModerationModule } from './moderation/moderation.module.js';
import { PageCacheModule } from './page-cache/page-cache.module.js';
import { Post } from './posts/post.js';
import { PostsModule } from './posts/posts.module.js';
import { SearchModule } from './search/search.module.js';
import { SlugModule } from './slug/slug.module.js';
import { Database } from './storage/database.js';
import { StorageModule } from './storage/storage.module.js';
import { SyndicationModule } from './syndication/syndication.module.js';

export interface Settings {
  /** Where the SQLite file and the attachments go. */
  dataDir: string;
  /** With this, deferred actions run on BullMQ. Without it, they run in process. */
  redisUrl?: string;
  /** Milliseconds after a crash until its jobs are taken over. */
  lease?: number;
}

@Module({
  imports: [
    HooksModule.forRoot({ defer: { types: [Post] } }),
    PostsModule,
    // PostsModule knows none of these. They reach it through its hooks.
    SlugModule,
    ModerationModule,
    AttachmentsModule,
    FollowersModule,
    SearchModule,
    SyndicationModule,
    PageCacheModule,
    AuditModule,
  ],
})
export class AppModule {
  static register({ dataDir, redisUrl, lease }: Settings): DynamicModule {
    const queue = redisUrl ? [HooksBullMqModule.forRoot({ connection: { url: redisUrl } })] : [];
    const outbox = HooksOutboxModule.forRootAsync({
      inject: [Database],
      // With an ORM, this is one line, such as `fromTypeOrm(dataSource)`.
      useFactory: (database: Database) => ({
        dialect: 'sqlite',
        query: (sql, params, transaction) => (transaction ?? database).query(sql, ...params),
        transaction: (work, { parent }) => database.transaction(work, parent),
        requireTransaction: true,
        lease,
      }),
    });
    return { module: AppModule, imports: [StorageModule.forRoot(dataDir), outbox, ...queue] };
  }
}
