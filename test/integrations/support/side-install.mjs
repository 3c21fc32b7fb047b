import { createRequire } from 'node:module';

/** Loads an ORM or a driver outside jest. */
export const requireSide = createRequire(
  new URL('../../../.ci/integrations/package.json', import.meta.url),
);
