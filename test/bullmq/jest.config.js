const { spawnSync } = require('node:child_process');
const base = require('../../jest.config.js');
const { BULLMQ_MODULES } = require('./chosen-bullmq.js');

if (spawnSync('redis-server', ['--version']).status !== 0) {
  console.error(
    'These tests start a real Redis, but `redis-server` is not on the PATH.\n' +
      'Install it (on Debian: apt-get install redis-server), then run them again.',
  );
  process.exit(1);
}

module.exports = {
  ...base,
  moduleNameMapper: { ...base.moduleNameMapper, '^(bullmq|ioredis)$': `${BULLMQ_MODULES}/$1` },
  testMatch: ['<rootDir>/test/bullmq/*.spec.ts'],
  testPathIgnorePatterns: [],
  testTimeout: 90_000,
};
