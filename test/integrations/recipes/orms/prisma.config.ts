import { defineConfig } from 'prisma/config';

export default defineConfig({
  datasource: { url: process.env.DATABASE_URL },
  experimental: { externalTables: true },
  tables: { external: ['public.nest_hooks_outbox'] },
});
