const path = require('node:path');
const base = require('../../jest.config.js');

module.exports = {
  ...base,
  testMatch: ['<rootDir>/test/integrations/**/*.spec.ts'],
  testPathIgnorePatterns: [],
  testTimeout: 60_000,
  // Much of the time goes on waiting for leases and servers, so even two cores take two workers.
  maxWorkers: 2,
  // ORMs leave async hooks behind, which slow every later spec of their worker. So it is restarted.
  workerIdleMemoryLimit: '100MB',
  globalSetup: '<rootDir>/test/integrations/support/global-setup.js',
  globalTeardown: '<rootDir>/test/integrations/support/global-teardown.js',
  // Searched last. The side install has no Nest, so its packages find the root's.
  modulePaths: [path.join(base.rootDir, '.ci/integrations/node_modules')],
  moduleNameMapper: {
    ...base.moduleNameMapper,
    '^reflect-metadata$': '<rootDir>/node_modules/reflect-metadata',
  },
  transformIgnorePatterns: ['/node_modules/(?!(.*/)?(@nestjs|path-to-regexp|cookie)/)'],
};
