// Each entry sets a library up with `count` actions for each hook class, and returns how to run one.
import { actionClass, actionFunction, bootApp } from './workload.mjs';

const times = (count, make) => Array.from({ length: count }, make);

export const libraries = {
  async 'nest-hooks'(Hooks, count, isAsync) {
    const { HookAction, HooksModule, HooksService } = await import('nest-hooks');
    const providers = Hooks.flatMap((Hook) =>
      times(count, () => {
        const Action = actionClass(isAsync);
        HookAction(Hook)(Action);
        return Action;
      }),
    );
    const hooks = (await bootApp({ imports: [HooksModule], providers })).get(HooksService);
    return (hook) => hooks.runHook(hook);
  },

  async tapable(Hooks, count, isAsync) {
    const { AsyncSeriesWaterfallHook } = await import('tapable');
    const hooks = Hooks.map(() => {
      const hook = new AsyncSeriesWaterfallHook(['hook']);
      times(count, () => hook[isAsync ? 'tapPromise' : 'tap']('action', actionFunction(isAsync)));
      return hook;
    });
    return (hook, index) => hooks[index].promise(hook);
  },

  'hand-written'(Hooks, count, isAsync) {
    const chains = Hooks.map(() => times(count, () => new (actionClass(isAsync))()));
    return async (hook, index) => {
      let value = hook;
      for (const action of chains[index]) value = (await action.handle(value)) ?? value;
      return value;
    };
  },

  async hookable(Hooks, count, isAsync) {
    const hooks = (await import('hookable')).createHooks();
    const names = Hooks.map(({ name }) => name);
    for (const name of names) times(count, () => hooks.hook(name, actionFunction(isAsync)));
    return (hook, index) => hooks.callHook(names[index], hook);
  },

  async '@poppinss/hooks'(Hooks, count, isAsync) {
    const hooks = new (await import('@poppinss/hooks')).default();
    const names = Hooks.map(({ name }) => name);
    for (const name of names) times(count, () => hooks.add(name, actionFunction(isAsync)));
    return (hook, index) => hooks.runner(names[index]).run(hook);
  },

  async '@nestjs/event-emitter'(Hooks, count, isAsync) {
    const { EventEmitter2, EventEmitterModule, OnEvent } = await import('@nestjs/event-emitter');
    const names = Hooks.map(({ name }) => name);
    const providers = names.flatMap((name) =>
      times(count, () => {
        const { prototype } = actionClass(isAsync);
        OnEvent(name)(prototype, 'handle', Object.getOwnPropertyDescriptor(prototype, 'handle'));
        return prototype.constructor;
      }),
    );
    const imports = [EventEmitterModule.forRoot({ maxListeners: 0 })];
    const emitter = (await bootApp({ imports, providers })).get(EventEmitter2);
    return (hook, index) => emitter.emitAsync(names[index], hook);
  },
};
