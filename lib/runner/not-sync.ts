import { HooksError } from '../errors.js';
import { code } from '../support/text.js';

/** The error with which `runHookSync` refuses an action or an interceptor. */
export function notSync(hookName: string, name: string, reason: string): HooksError {
  return new HooksError(
    'HOOKS_NOT_SYNC',
    `\`runHookSync\` cannot run ${code(hookName)}: ${code(name)} ${reason}, so it would have to ` +
      'be waited for. Use `runHook`.',
  );
}
