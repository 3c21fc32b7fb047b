// Each entry is ten actions for each hook class, with one feature in use.
import { Injectable, Scope } from '@nestjs/common';
import { HookAction, HookInterceptor, HooksModule, HooksService } from 'nest-hooks';
import { actionClass, bootApp } from './workload.mjs';

const { signal } = new AbortController();
const operation = (hook) => hook;

class RunInterceptor {
  interceptRun = (_run, next) => next();
}
class ActionInterceptor {
  interceptAction = (_call, next) => next();
}
HookInterceptor()(RunInterceptor);
HookInterceptor()(ActionInterceptor);

export const features = {
  runHook: {},
  runAround: { run: (hooks, hook) => hooks.runAround(hook, operation) },
  runHookSync: { run: (hooks, hook) => hooks.runHookSync(hook), syncOnly: true },
  runWithReport: { run: (hooks, hook) => hooks.runWithReport(hook) },
  collect: { run: (hooks, hook) => hooks.collect(hook) },
  'one when': { fifth: { when: () => true } },
  'one timeout': { fifth: { timeout: 1000 } },
  'one retry': { fifth: { retry: { attempts: 3 } } },
  'one continueOnError': { fifth: { continueOnError: true } },
  'one onCleanup': { cleanup: true },
  'one request-scoped': { scope: Scope.REQUEST },
  'one more, deferred': { deferred: true },
  signal: { run: (hooks, hook) => hooks.runHook(hook, { signal }) },
  skip: { run: (hooks, hook) => hooks.runHook(hook, { skip: 'absent' }) },
  reverse: { run: (hooks, hook) => hooks.runHook(hook, { reverse: true }) },
  strictReturns: { root: { strictReturns: true } },
  interceptRun: { providers: [RunInterceptor] },
  interceptAction: { providers: [ActionInterceptor] },
  warnAfter: { root: { warnAfter: 1000 } },
  maxDepth: { root: { maxDepth: 10 } },
  trace: { root: { trace: true } },
};

export async function setUpFeature(feature, Hooks, isAsync) {
  const { run = (hooks, hook) => hooks.runHook(hook), root, providers = [] } = feature;
  const actions = Hooks.flatMap((Hook) => {
    const chain = Array.from({ length: 10 }, (_, index) => {
      const Action = index === 4 ? fifthAction(feature, isAsync) : actionClass(isAsync);
      HookAction(Hook, index === 4 ? { ...feature.fifth } : {})(Action);
      return Action;
    });
    if (!feature.deferred) return chain;
    const Deferred = actionClass(isAsync);
    HookAction(Hook, { name: Hook.name, defer: true })(Deferred);
    return [...chain, Deferred];
  });
  const app = await bootApp({
    imports: [HooksModule.forRoot(root)],
    providers: [...actions, ...providers],
  });
  const hooks = app.get(HooksService);
  if (!feature.deferred) return (hook) => run(hooks, hook);
  return (hook) => run(hooks, hook).then(() => hooks.drain());
}

function fifthAction({ cleanup, scope }, isAsync) {
  const Action = actionClass(isAsync);
  Injectable({ scope })(Action);
  if (!cleanup) return Action;
  return class extends Action {
    handle(hook, context) {
      context.onCleanup(() => {});
      return super.handle(hook);
    }
  };
}
