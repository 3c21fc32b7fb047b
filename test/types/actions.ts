// Compiled, never run. A line under `@ts-expect-error` must fail to compile.
import { applyDecorators } from '@nestjs/common';
import { of } from 'rxjs';
import {
  CollectHook,
  HookAction,
  HookContext,
  HookInterceptor,
  type IHookAction,
} from 'nest-hooks';

class SaveHook {
  post = { title: '' };
}
class LoginHook {
  user = '';
}
abstract class AuditedHook {
  abstract actor: string;
}
class MenuHook extends CollectHook<{ label: string }> {}

@HookAction(SaveHook, { when: (hook) => hook.post.title, retry: { attempts: 2 } })
export class Fits implements IHookAction<SaveHook> {
  async handle(hook: SaveHook, context: HookContext) {
    return context.attempt > 1 ? undefined : hook;
  }
}

// @ts-expect-error: the parameter does not fit the hook
@HookAction(LoginHook)
export class WrongHook {
  handle(_hook: SaveHook) {}
}

// @ts-expect-error: there is no `handle`
@HookAction(SaveHook)
export class NoHandle {}

@HookAction(SaveHook)
export class WrongReturn implements IHookAction<SaveHook> {
  // @ts-expect-error: the post is not the hook
  async handle(hook: SaveHook) {
    return hook.post;
  }
}

@HookAction()
export class Bare implements IHookAction {
  handle(_hook: any) {
    return 7;
  }
}

@HookAction(MenuHook)
export class Contributes implements IHookAction<MenuHook> {
  handle() {
    return of({ label: '' });
  }
}

export class Methods {
  @HookAction(SaveHook, LoginHook, { after: [Fits, 'name'] })
  either(_hook: SaveHook | LoginHook) {}

  @HookAction(AuditedHook)
  base(_hook: AuditedHook) {}

  @HookAction({ priority: 1 })
  all(_hook: object) {}

  @applyDecorators(HookAction(SaveHook))
  composed(_hook: SaveHook) {}

  // @ts-expect-error: it takes only one of its two hooks
  @HookAction(SaveHook, LoginHook)
  partial(_hook: SaveHook) {}

  // @ts-expect-error: a catch-all gets every hook
  @HookAction()
  narrow(_hook: SaveHook) {}

  // @ts-expect-error: it contributes the wrong type
  @HookAction(MenuHook)
  menu() {
    return 'label';
  }

  // @ts-expect-error: there is no such option
  @HookAction(SaveHook, { prority: 1 })
  typo() {}

  // @ts-expect-error: `when` gets the hook
  @HookAction(SaveHook, { when: (hook: LoginHook) => hook.user })
  condition() {}
}

// @ts-expect-error: it intercepts nothing
@HookInterceptor()
export class Idle {
  intercept() {}
}
