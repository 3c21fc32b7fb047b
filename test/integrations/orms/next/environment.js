const { createRequire } = require('node:module');
const path = require('node:path');
const { TestEnvironment } = require('jest-environment-node');

const SIDE_INSTALL = path.join(__dirname, '../../../../.ci/integrations-next/package.json');

/** These ORMs are ESM only. Node's own `require` loads them, which Jest's cannot. */
module.exports = class extends TestEnvironment {
  async setup() {
    await super.setup();
    this.global.requireNext = createRequire(SIDE_INSTALL);
  }
};
