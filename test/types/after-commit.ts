// Compiled, never run. A line under `@ts-expect-error` must fail to compile.
import { CollectHook, HookAction, type HooksService } from 'nest-hooks';

class SaveHook {
  key = '';
}
class MenuHook extends CollectHook<{ label: string }> {
  key = '';
}

@HookAction(MenuHook, { afterCommit: true, when: (hook) => hook.key })
export class ReturnsAnything {
  async handle(_hook: MenuHook) {
    return 1;
  }

  @HookAction(SaveHook, MenuHook, { afterCommit: true })
  evict(_hook: SaveHook | MenuHook) {
    return true;
  }

  @HookAction({ afterCommit: true })
  count(_hook: object) {
    return 1;
  }

  // @ts-expect-error: an inline action contributes what it returns
  @HookAction(MenuHook, { afterCommit: false })
  inline(_hook: MenuHook) {
    return 1;
  }

  // @ts-expect-error: the parameter does not fit the hook
  @HookAction(SaveHook, { afterCommit: true })
  wrongHook(_hook: { user: string }) {}
}

export function addAtRunTime(hooks: HooksService, afterCommit: boolean) {
  hooks.on(MenuHook, (hook) => hook.key.length, { afterCommit: true, when: (hook) => hook.key });
  hooks.on(MenuHook, (hook) => ({ label: hook.key }), { afterCommit });
  // @ts-expect-error: it may be inline
  hooks.on(MenuHook, () => 1, { afterCommit });
}

/** The overload for `afterCommit` must not cost a hand-made `on` its parameter types. */
export function wrap(hooks: HooksService): Pick<HooksService, 'on'> {
  return { on: (hookClass, action, options) => hooks.on(hookClass, action, options) };
}
