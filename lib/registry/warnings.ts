import { code, printable } from '../support/text.js';
import { targetsOf, type Action, type ActionRef } from './action.js';
import { hookNameOf, hookOptionsOf } from './hook-class.js';
import type { Chain, Registry } from './registry.js';

/** An absent class was imported, so it exists. An absent name may well be a typo. */
export function unknownNameWarnings(registry: Registry, disabled: readonly ActionRef[]): string[] {
  const warn = (subject: string, refs: readonly ActionRef[]): string[] =>
    refs
      .filter((ref) => typeof ref === 'string')
      .filter((name) => !registry.knows(name))
      .map((name) => `${subject} ${code(name)}, but no action has that name. Is it a typo?`);

  return [
    ...warn('`disable` lists', disabled),
    ...registry
      .actions()
      .flatMap((action) => warn(`${code(action.name)} is ordered against`, targetsOf(action))),
  ];
}

export function deprecationWarnings(action: Action): string[] {
  return action.hooks.flatMap((hook) => {
    const { deprecated } = hookOptionsOf(hook);
    if (!deprecated) return [];
    const where = action.module ? ` in ${code(action.module)}` : '';
    const advice = deprecated === true ? '.' : `: ${printable(deprecated)}`;
    return [
      `${code(action.name)}${where} is attached to ${code(hookNameOf(hook))}, ` +
        `which is deprecated${advice}`,
    ];
  });
}

export function leftOutWarnings({ hookName, leftOut }: Chain): string[] {
  return leftOut.map(
    ({ name }) =>
      `${code(name)} is deferred, and does not run for ${code(hookName)}, a subclass of its hook ` +
      `that a job could not revive. List ${code(hookName)} in the action's \`@HookAction\`.`,
  );
}
