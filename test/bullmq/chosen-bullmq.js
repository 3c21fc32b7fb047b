const { existsSync } = require('node:fs');
const path = require('node:path');

// BULLMQ=5 runs these tests on the copy under .ci/. To try another version, install it in any
// directory and give that directory's absolute path.
const { BULLMQ } = process.env;
const root = path.join(__dirname, '../..');
const home = !BULLMQ ? root : path.isAbsolute(BULLMQ) ? BULLMQ : `${root}/.ci/bullmq-${BULLMQ}`;
const BULLMQ_MODULES = path.join(home, 'node_modules');

if (!existsSync(path.join(BULLMQ_MODULES, 'bullmq'))) {
  throw new Error(`BullMQ is not installed there. Run \`npm ci --prefix ${home}\`.`);
}

module.exports = { BULLMQ_MODULES };
