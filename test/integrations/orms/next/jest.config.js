// The specs that all ORMs share, on the versions that need Node 22.
const base = require('../../jest.config.js');

const ORMS = '<rootDir>/test/integrations/orms';

module.exports = {
  ...base,
  testEnvironment: `${ORMS}/next/environment.js`,
  testMatch: [`${ORMS}/{transactions,joining}.spec.ts`, `${ORMS}/next/*.check.ts`],
  moduleNameMapper: { '^\\./kits$': `${ORMS}/next/kits.ts`, ...base.moduleNameMapper },
};
