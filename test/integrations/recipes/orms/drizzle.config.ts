import { defineConfig } from 'drizzle-kit';

export default defineConfig({
  dialect: 'postgresql',
  schema: './drizzle-schema.ts',
  dbCredentials: { url: process.env.DATABASE_URL! },
  schemaFilter: ['public'], // PostgreSQL
  tablesFilter: ['!nest_hooks_outbox'], // MySQL and SQLite
});
