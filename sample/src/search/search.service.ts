import { Injectable } from '@nestjs/common';
import { HookAction } from 'nest-hooks';
import { PostPublishedHook } from '../posts/posts.hooks.js';
import { Database } from '../storage/database.js';

@Injectable()
export class SearchService {
  constructor(private readonly database: Database) {
    database.createTable('words (word TEXT, slug TEXT, PRIMARY KEY (word, slug))');
    database.createTable('suggestions (id INTEGER PRIMARY KEY, words TEXT NOT NULL)');
  }

  // `words` is a getter. The job has it because `defer.types` lists `Post`.
  @HookAction(PostPublishedHook, { name: 'index-post', defer: true })
  async index({ post }: PostPublishedHook): Promise<void> {
    await this.database.query(
      'INSERT OR IGNORE INTO words SELECT value, ? FROM json_each(?)',
      post.slug,
      JSON.stringify(post.words),
    );
  }

  // This reads the whole index, so a burst of posts gets one job.
  @HookAction(PostPublishedHook, {
    name: 'count-words',
    defer: true,
    debounce: { key: () => 'all', wait: 1000 },
  })
  async countWords(): Promise<void> {
    await this.database.query(`INSERT OR REPLACE INTO suggestions
      SELECT 1, json_group_array(word)
      FROM (SELECT word FROM words GROUP BY word ORDER BY count(*) DESC, word LIMIT 5)`);
  }

  async commonWords(): Promise<string[]> {
    const [row] = await this.database.query<{ words: string }>('SELECT words FROM suggestions');
    return row ? JSON.parse(row.words) : [];
  }

  async slugsWith(word: string): Promise<string[]> {
    const sql = 'SELECT slug FROM words WHERE word = ? ORDER BY slug';
    const rows = await this.database.query<{ slug: string }>(sql, word.toLowerCase());
    return rows.map(({ slug }) => slug);
  }
}
