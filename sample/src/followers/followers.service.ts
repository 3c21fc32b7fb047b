import { Injectable } from '@nestjs/common';
import { HookAction, HookContext } from 'nest-hooks';
import type { Link } from '../posts/post.js';
import { PostLinksHook, PostPublishedHook } from '../posts/posts.hooks.js';
import { Database } from '../storage/database.js';

export interface Notification {
  email: string;
  postId: number;
}

@Injectable()
export class FollowersService {
  constructor(private readonly database: Database) {
    database.createTable('followers (email TEXT PRIMARY KEY)');
    database.createTable(`notifications (
      email TEXT NOT NULL,
      postId INTEGER NOT NULL,
      PRIMARY KEY (postId, email)
    )`);
  }

  async follow(email: string): Promise<void> {
    await this.database.query('INSERT OR IGNORE INTO followers VALUES (?)', email);
  }

  // What a transactional job writes in its transaction happens exactly once, even after a crash.
  @HookAction(PostPublishedHook, {
    name: 'notify-followers',
    defer: true,
    transactional: true,
    retry: { attempts: 3, delay: 1000, factor: 2 },
  })
  async notify({ post }: PostPublishedHook, { transaction }: HookContext): Promise<void> {
    await transaction!.query('INSERT INTO notifications SELECT email, ? FROM followers', post.id);
  }

  @HookAction(PostLinksHook)
  link(): Link {
    return { rel: 'follow', href: '/followers' };
  }

  notifications(): Promise<Notification[]> {
    return this.database.query('SELECT * FROM notifications ORDER BY postId, email');
  }
}
