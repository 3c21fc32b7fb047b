const { availableParallelism } = require('node:os');
const path = require('node:path');

// NEST=10 or NEST=11 runs the suite on the copy of Nest that is installed under .ci/.
const olderNest = process.env.NEST && {
  '^(@nestjs/(?:common|core|microservices|testing|platform-express|platform-fastify)(?:/.*)?|rxjs|reflect-metadata)$':
    path.join(__dirname, `.ci/nest-${process.env.NEST}/node_modules/$1`),
};

module.exports = {
  rootDir: __dirname,
  roots: ['<rootDir>/lib', '<rootDir>/sample/src', '<rootDir>/test'],
  testMatch: ['<rootDir>/test/**/*.spec.ts'],
  // What is under test/built starts processes of its own, which would not get the older Nest.
  testPathIgnorePatterns: [
    `<rootDir>/test/(bullmq|integrations|package${olderNest ? '|built' : ''})/`,
  ],
  testTimeout: 30_000,
  // Jest would leave one core to its main process, which is idle, and so use only one of two.
  maxWorkers: Math.max(2, availableParallelism() - 1),
  restoreMocks: true,
  waitForUnhandledRejections: true,
  moduleNameMapper: {
    '^nest-hooks$': '<rootDir>/lib/index.ts',
    '^nest-hooks/(.*)$': '<rootDir>/lib/$1/index.ts',
    '^(\\.{1,2}/.*)\\.js$': ['$1.js', '$1'],
    ...olderNest,
  },
  transform: {
    '\\.[tj]s$': [
      '@swc/jest',
      {
        jsc: {
          target: 'es2022',
          parser: { syntax: 'typescript', decorators: true },
          transform: {
            legacyDecorator: true,
            decoratorMetadata: true,
            useDefineForClassFields: false,
          },
        },
        module: { type: 'commonjs' },
      },
    ],
  },
  // Nest 12 and two of its dependencies are ESM only, so they are converted along with our code.
  transformIgnorePatterns: ['/\\.ci/', '/node_modules/(?!.*(@nestjs|path-to-regexp|cookie)/)'],
  collectCoverageFrom: ['lib/**/*.ts'],
  coverageProvider: 'v8',
};
