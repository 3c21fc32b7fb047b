import { Global, Module, type DynamicModule, type Provider } from '@nestjs/common';
import { DiscoveryModule, DiscoveryService, ModulesContainer } from '@nestjs/core';
import { LIFECYCLE_MODULES, HooksLifecycle } from './nest/hooks.lifecycle.js';
import {
  HOOKS_OPTIONS,
  MODULE_RULES,
  type HooksModuleAsyncOptions,
  type HooksModuleOptions,
} from './nest/hooks.options.js';
import { HooksRuntime } from './nest/hooks.runtime.js';
import { HooksService } from './hooks.service.js';
import { RootModule } from './nest/root-module.js';

/** One instance for each app, even on Nest 10, which builds a module anew if a lazy one imports it. */
function onePerApp<T>(
  provide: Function,
  dependency: Function,
  create: (dependency: any, container: ModulesContainer) => T,
): Provider {
  const instances = new WeakMap<ModulesContainer, T>();
  return {
    provide,
    inject: [dependency, ModulesContainer],
    useFactory: (injected: unknown, container: ModulesContainer): T => {
      if (!instances.has(container)) instances.set(container, create(injected, container));
      return instances.get(container)!;
    },
  };
}

/**
 * Nest makes a module for each form of import, so what must exist once lives in this static one.
 * Keep its name: that is how other copies of the package in the same app find it.
 */
@Global()
@Module({
  imports: [DiscoveryModule],
  providers: [
    onePerApp(HooksRuntime, DiscoveryService, (discovery, app) => new HooksRuntime(app, discovery)),
    onePerApp(HooksService, HooksRuntime, (runtime) => new HooksService(runtime)),
    onePerApp(HooksLifecycle, HooksRuntime, (runtime) => new HooksLifecycle(runtime)),
  ],
  exports: [HooksService, HooksLifecycle],
})
class HooksCoreModule {}

/** Finds the app's actions and provides `HooksService` to every module. It needs no configuration. */
@Module({ imports: [HooksCoreModule, ...LIFECYCLE_MODULES], exports: [HooksCoreModule] })
export class HooksModule {
  /** Configures the hooks of the app. Call it once; elsewhere, import `HooksModule` bare. */
  static forRoot(options: HooksModuleOptions = {}): DynamicModule {
    return sharingOptions(root.forRoot(options));
  }

  /** Like `forRoot`, with options that come from other providers. */
  static forRootAsync(options: HooksModuleAsyncOptions): DynamicModule {
    return sharingOptions(root.forRootAsync(options));
  }
}

/** So that `HooksBullMqQueues` knows `defer.queues` before any constructor asks it. */
function sharingOptions(module: DynamicModule): DynamicModule {
  return { ...module, global: true, exports: [HOOKS_OPTIONS] };
}

const root = new RootModule(HooksModule, HOOKS_OPTIONS, 'createHooksOptions', MODULE_RULES);
