import type { ConfigurableModuleAsyncOptions } from '@nestjs/common';
import { DEFER_RULES, type DeferOptions } from '../jobs/defer-options.js';
import type { HookErrorInfo } from '../support/errors.js';
import { actionRefs, type ActionRef } from '../registry/action.js';
import {
  aBoolean,
  aDelay,
  aFunction,
  aLimit,
  nested,
  type Rules,
} from '../support/check-options.js';
import { aDatabase, type DatabaseOptions } from '../transactions/database.js';

/** The options of `HooksModule.forRoot`. */
export interface HooksModuleOptions {
  /** Actions to take out of this app. */
  disable?: ActionRef | readonly ActionRef[];
  /** Gets every error that no caller will see. By default they go to Nest's `Logger`. */
  onError?: (error: unknown, info: HookErrorInfo) => unknown;
  /** Fails an action that returns something other than an instance of the hook's class. */
  strictReturns?: boolean;
  /** Logs each run as a tree, with times. */
  trace?: boolean;
  /** Logs a warning for each attempt that takes longer than this many milliseconds. */
  warnAfter?: number;
  /** Fails a run that is nested inside this many others. Default: about 10,000. */
  maxDepth?: number;
  /** Gives the request for the scoped actions of a run that was given none, and of a job. */
  request?: () => object | null | undefined;
  /**
   * Opens the transactions of `hooks.transaction`: an adapter such as `fromTypeOrm(dataSource)`, or
   * `{ transaction }`. An app with the outbox needs none, since the outbox's adapter is used.
   */
  database?: DatabaseOptions;
  /** The settings of deferred actions. */
  defer?: DeferOptions;
}

/** A class for the `useClass` or `useExisting` of `HooksModule.forRootAsync`. */
export interface HooksOptionsFactory {
  createHooksOptions(): HooksModuleOptions | Promise<HooksModuleOptions>;
}

/** The options of `HooksModule.forRootAsync`. */
export type HooksModuleAsyncOptions = ConfigurableModuleAsyncOptions<
  HooksModuleOptions,
  'createHooksOptions'
>;

export const HOOKS_OPTIONS = Symbol('HOOKS_OPTIONS');

export const MODULE_RULES: Rules<HooksModuleOptions> = {
  disable: actionRefs,
  onError: aFunction,
  strictReturns: aBoolean,
  trace: aBoolean,
  warnAfter: aDelay,
  maxDepth: aLimit,
  request: aFunction,
  database: aDatabase,
  defer: nested<DeferOptions>(DEFER_RULES),
};
