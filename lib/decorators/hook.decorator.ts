import { setHookOptions, type HookOptions } from '../registry/hook-class.js';
import { aBoolean, aName, checkOptions, rule, type Rules } from '../support/check-options.js';
import { quoted, functionName } from '../support/text.js';

const RULES: Rules<HookOptions> = {
  name: aName,
  deprecated: rule(
    'true, false or a message',
    (value) => aBoolean.accepts(value) || aName.accepts(value),
  ),
};

/** Names a hook class, or marks it as deprecated. A hook works without it. */
export function Hook(options: HookOptions = {}): ClassDecorator {
  return (target) => {
    checkOptions<HookOptions>(`\`@Hook\` on ${quoted(functionName(target))}`, options, RULES);
    setHookOptions(target, { ...options });
  };
}
