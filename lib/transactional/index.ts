export { withHooks } from './with-hooks.js';
