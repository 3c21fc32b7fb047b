import { ConflictException, Injectable } from '@nestjs/common';
import { Database } from '../storage/database.js';
import type { Draft, Post } from './post.js';

@Injectable()
export class PostsRepository {
  constructor(private readonly database: Database) {
    database.query(`CREATE TABLE IF NOT EXISTS posts (
      id INTEGER PRIMARY KEY,
      title TEXT NOT NULL,
      body TEXT NOT NULL,
      slug TEXT NOT NULL UNIQUE,
      attachmentFile TEXT
    )`);
  }

  insert({ title, body, slug, attachmentFile }: Draft): Post {
    try {
      return this.database.query<Post>(
        'INSERT INTO posts (title, body, slug, attachmentFile) VALUES (?, ?, ?, ?) RETURNING *',
        title,
        body,
        slug ?? null,
        attachmentFile ?? null,
      )[0];
    } catch (error) {
      if (!String(error).includes('UNIQUE constraint failed')) throw error;
      throw new ConflictException(`There is a post at /posts/${slug} already.`);
    }
  }

  findAll(): Post[] {
    return this.database.query('SELECT * FROM posts ORDER BY id');
  }

  findBySlug(slug: string): Post | undefined {
    return this.database.query<Post>('SELECT * FROM posts WHERE slug = ?', slug)[0];
  }
}
