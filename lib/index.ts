export { HookAction } from './decorators/hook-action.decorator.js';
export { HookInterceptor } from './decorators/hook-interceptor.decorator.js';
export { Hook } from './decorators/hook.decorator.js';
export { CollectHook, type IHook, type IHookAction } from './decorators/types.js';
export type { UnitOfWorkOptions } from './effects/unit-of-work.js';
export type { DeferOptions } from './jobs/defer-options.js';
export type { DeferType } from './jobs/format/listed-types.js';
export { Snooze } from './jobs/snooze.js';
export {
  HookHandOffError,
  HooksError,
  HookTimeoutError,
  type HookErrorInfo,
  type HooksErrorCode,
} from './support/errors.js';
export { formatHooks } from './registry/format-hooks.js';
export { HooksModule } from './hooks.module.js';
export type {
  HooksModuleAsyncOptions,
  HooksModuleOptions,
  HooksOptionsFactory,
} from './nest/hooks.options.js';
export { HooksService } from './hooks.service.js';
export type { ActionOptions, RetryOptions } from './registry/action.js';
export type { ActionDescription, HookDescription } from './registry/describe.js';
export type { HookOptions } from './registry/hook-class.js';
export type { HookCall, HookRun, IHookInterceptor } from './registry/interceptor.js';
export type { CollectResult } from './runner/modes/collect.js';
export { HookContext } from './runner/hook-context.js';
export type { RunReport, StepReport } from './runner/modes/report.js';
export type { CollectOptions, RunOptions } from './runner/run-options.js';
export type { HooksTypes, TransactionOptions } from './transactions/options.js';
export { UnitOfWork } from './unit-of-work.decorator.js';
