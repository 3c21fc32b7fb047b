import { quoted, printable } from '../support/text.js';
import { targetsOf, type Action, type ActionRef } from './action.js';
import { hookNameOf, hookOptionsOf } from './hook-class.js';
import type { Chain, Registry } from './registry.js';

/** An absent class was imported, so it exists. An absent name may well be a typo. */
export function unknownNameWarnings(registry: Registry, disabled: readonly ActionRef[]): string[] {
  const warn = (subject: string, refs: readonly ActionRef[]): string[] =>
    refs
      .filter((ref) => typeof ref === 'string')
      .filter((name) => !registry.knows(name))
      .map((name) => `${subject} ${quoted(name)}, but no action has that name. Is it a typo?`);

  return [
    ...warn('`disable` lists', disabled),
    ...registry
      .actions()
      .flatMap((action) => warn(`${quoted(action.name)} is ordered against`, targetsOf(action))),
  ];
}

export function deprecationWarnings(action: Action): string[] {
  return action.hooks.flatMap((hook) => {
    const { deprecated } = hookOptionsOf(hook);
    if (!deprecated) return [];
    const where = action.module ? ` in ${quoted(action.module)}` : '';
    const advice = deprecated === true ? '.' : `: ${printable(deprecated)}`;
    return [
      `${quoted(action.name)}${where} is attached to ${quoted(hookNameOf(hook))}, ` +
        `which is deprecated${advice}`,
    ];
  });
}

export function leftOutWarnings({ hookName, leftOut }: Chain): string[] {
  return leftOut.map(
    ({ name }) =>
      `${quoted(name)} is deferred, and does not run for ${quoted(hookName)}, a subclass of its hook ` +
      `that a job could not revive. List ${quoted(hookName)} in \`defer.types\`, or in the action's \`@HookAction\`.`,
  );
}
