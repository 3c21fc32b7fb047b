import { Injectable } from '@nestjs/common';
import { HookAction } from 'nest-hooks';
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

  // A job may run more than once, so a second run must add nothing: hence OR IGNORE.
  @HookAction(PostPublishedHook, {
    name: 'notify-followers',
    defer: true,
    retry: { attempts: 3, delay: 1000, factor: 2 },
  })
  async notify({ post }: PostPublishedHook): Promise<void> {
    await this.database.query(
      'INSERT OR IGNORE INTO notifications SELECT email, ? FROM followers',
      post.id,
    );
  }

  @HookAction(PostLinksHook)
  link(): Link {
    return { rel: 'follow', href: '/followers' };
  }

  notifications(): Promise<Notification[]> {
    return this.database.query('SELECT * FROM notifications ORDER BY postId, email');
  }
}
