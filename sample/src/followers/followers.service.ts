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
    database.query('CREATE TABLE IF NOT EXISTS followers (email TEXT PRIMARY KEY)');
    database.query(`CREATE TABLE IF NOT EXISTS notifications (
      email TEXT NOT NULL,
      postId INTEGER NOT NULL,
      PRIMARY KEY (postId, email)
    )`);
  }

  follow(email: string): void {
    this.database.query('INSERT OR IGNORE INTO followers VALUES (?)', email);
  }

  // A job may run more than once, so a second run must add nothing: hence OR IGNORE.
  @HookAction(PostPublishedHook, {
    name: 'notify-followers',
    defer: true,
    retry: { attempts: 3, delay: 1000, factor: 2 },
  })
  notify({ post }: PostPublishedHook): void {
    this.database.query(
      'INSERT OR IGNORE INTO notifications SELECT email, ? FROM followers',
      post.id,
    );
  }

  @HookAction(PostLinksHook)
  link(): Link {
    return { rel: 'follow', href: '/followers' };
  }

  notifications(): Notification[] {
    return this.database.query('SELECT * FROM notifications ORDER BY postId, email');
  }
}
