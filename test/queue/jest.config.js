const { spawnSync } = require('node:child_process');

if (spawnSync('redis-server', ['--version']).status !== 0) {
  console.error(
    'These tests start a real Redis, but `redis-server` is not on the PATH.\n' +
      'Install it (on Debian: apt-get install redis-server), then run them again.',
  );
  process.exit(1);
}

module.exports = {
  ...require('../../jest.config.js'),
  testMatch: ['<rootDir>/test/queue/*.spec.ts'],
  testPathIgnorePatterns: [],
  testTimeout: 90_000,
};
