import { DiscoveryService, type ModulesContainer } from '@nestjs/core';
import { undeclaredQueues } from '../jobs/defer-options.js';
import { ListedTypes } from '../jobs/format/listed-types.js';
import { JOB_BACKEND, JOB_OUTBOX } from '../jobs/job-queue.js';
import type { NestModule } from '../nest/discovery/container.js';
import { Explorer } from '../nest/discovery/explorer.js';
import { HOOKS_OPTIONS, type HooksModuleOptions } from '../nest/hooks.options.js';
import { plainOptionsOf } from '../nest/root-module.js';
import { RootSetting } from '../nest/root-setting.js';
import { toRefs } from '../registry/action.js';
import { describeHooks, type HookDescription } from '../registry/describe.js';
import { Registry } from '../registry/registry.js';
import { deprecationWarnings, unknownNameWarnings } from '../registry/warnings.js';
import { addPlaceholders } from './placeholders.js';

/** What `describe()` would give once these previewed modules had booted, and what the boot would say. */
export function describeModules(container: ModulesContainer): {
  hooks: HookDescription[];
  warnings: string[];
} {
  const modules = [...container.values()];
  const warnings: string[] = [];
  readRootSettings(modules);
  const options = staticOptionsOf(modules);
  if (!options) {
    warnings.push(
      'The options of `HooksModule.forRootAsync` are not read, so the map includes any action ' +
        'that they `disable`.',
    );
  }

  modules.forEach(addPlaceholders);
  const explorer = new Explorer(new DiscoveryService(container), (text) => warnings.push(text));
  explorer.exploreAtInit(modules);
  const discovered = explorer.explore(modules);
  const disabled = toRefs(options?.disable);
  const registry = new Registry();
  const types = new ListedTypes(options?.defer?.types);
  registry.isListedType = (prototype) => types.of(prototype) !== undefined;
  registry.declare(discovered, disabled);

  const queueProblems = options ? undeclaredQueues(registry.actions(), options.defer) : [];
  const [problem] = [...discovered.problems, ...registry.problems(), ...queueProblems];
  if (problem) throw problem;

  warnings.push(
    ...discovered.warnings,
    ...registry.actions().flatMap(deprecationWarnings),
    ...unknownNameWarnings(registry, disabled),
  );
  return { hooks: describeHooks(registry), warnings: [...new Set(warnings)] };
}

/** The options of `forRoot`, or `undefined` where only a factory of the app's could tell them. */
function staticOptionsOf(modules: readonly NestModule[]): HooksModuleOptions | undefined {
  const configured = modules.find(({ providers }) => providers.has(HOOKS_OPTIONS));
  return configured ? plainOptionsOf<HooksModuleOptions>(configured) : {};
}

/** Reading a setting throws if its `forRoot` is called twice, or injects something request-scoped. */
function readRootSettings(modules: readonly NestModule[]): unknown[] {
  return [
    new RootSetting(HOOKS_OPTIONS, 'HooksModule', modules).value,
    new RootSetting(JOB_BACKEND, 'HooksBullMqModule', modules).value,
    new RootSetting(JOB_OUTBOX, 'HooksOutboxModule', modules).value,
  ];
}
