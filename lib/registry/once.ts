import type { Action } from './action.js';

// A `once` action is called one time. A run claims that call ahead of it, so that overlapping runs skip the
// action, and releases it if the call never comes.

/** Whether the action may run now. */
export function claimOnce(action: Action): boolean {
  if (action.onceState !== undefined) return false;
  if (action.options.once) action.onceState = 'claimed';
  return true;
}

export function releaseOnce(action: Action): void {
  if (action.onceState === 'claimed') action.onceState = undefined;
}

export function useOnce(action: Action): void {
  if (action.onceState !== 'claimed') return;
  action.onceState = 'used';
  action.onUsed?.();
}
