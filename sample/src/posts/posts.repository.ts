import { ConflictException, Injectable } from '@nestjs/common';
import { Database, type Queryable } from '../storage/database.js';
import { Post, type Draft } from './post.js';

@Injectable()
export class PostsRepository {
  constructor(private readonly database: Database) {
    database.createTable(`posts (
      id INTEGER PRIMARY KEY,
      title TEXT NOT NULL,
      body TEXT NOT NULL,
      slug TEXT NOT NULL UNIQUE,
      attachmentFile TEXT
    )`);
    database.createTable('tags (postId INTEGER, tag TEXT, PRIMARY KEY (postId, tag))');
  }

  async insert(
    transaction: Queryable,
    { title, body, slug, attachmentFile }: Draft,
  ): Promise<Post> {
    const [post] = await selectPosts(
      transaction,
      'INSERT INTO posts (title, body, slug, attachmentFile) VALUES (?, ?, ?, ?) RETURNING *',
      title,
      body,
      slug ?? null,
      attachmentFile ?? null,
    ).catch(asConflict(`There is a post at /posts/${slug} already.`));
    return post;
  }

  async tag(transaction: Queryable, { id }: Post, tags: string[]): Promise<void> {
    for (const tag of tags) {
      await transaction
        .query('INSERT INTO tags VALUES (?, ?)', id, tag)
        .catch(asConflict(`The post has the tag "${tag}" already.`));
    }
  }

  findAll(): Promise<Post[]> {
    return selectPosts(this.database, 'SELECT * FROM posts ORDER BY id');
  }

  async findBySlug(slug: string): Promise<Post | undefined> {
    return (await selectPosts(this.database, 'SELECT * FROM posts WHERE slug = ?', slug))[0];
  }
}

async function selectPosts(
  from: Queryable,
  sql: string,
  ...values: (string | null)[]
): Promise<Post[]> {
  const rows = await from.query<object>(sql, ...values);
  return rows.map((row) => Object.assign(new Post(), row));
}

function asConflict(message: string): (error: unknown) => never {
  return (error) => {
    throw String(error).includes('UNIQUE constraint failed')
      ? new ConflictException(message)
      : error;
  };
}
