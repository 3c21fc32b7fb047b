import type { Action } from '../registry/action.js';
import type { NestingGuard } from './nesting.js';

/** Where an error that no caller will see came from. */
export interface HookErrorInfo {
  /** The hook that was running. It is `undefined` for a job that was not revived. */
  readonly hook: object | undefined;
  /** The hook's name, which unlike the hook is safe to log. */
  readonly hookName: string;
  /** The name of the action, or of the interceptor, that the error belongs to. */
  readonly action: string;
}

export type Report = (error: unknown, info: HookErrorInfo) => void;

/** The deferred actions of a run that has succeeded. */
export interface HandOff {
  readonly hook: object;
  readonly hookName: string;
  readonly actions: readonly Action[];
  /** The value after the last action, which the jobs get a copy of. */
  readonly value: unknown;
  /** What the caller is about to get. */
  readonly result: unknown;
  readonly trace: Record<string, string> | undefined;
}

/** What the runner needs from the app around it. */
export interface Host {
  readonly strictReturns: boolean;
  readonly nesting: NestingGuard;
  readonly warn: (message: string) => void;
  /** Never throws. */
  readonly report: Report;
  readonly handOff: (handOff: HandOff) => Promise<void>;
}
