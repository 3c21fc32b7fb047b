import type { Action } from './action.js';

// A `once` action has one turn. A run claims it ahead of the call, so that overlapping runs skip the
// action, and releases it if the call never comes.

/** Whether the action may run now. */
export function claimTurn(action: Action): boolean {
  if (action.turn !== undefined) return false;
  if (action.options.once) action.turn = 'claimed';
  return true;
}

export function releaseTurn(action: Action): void {
  if (action.turn === 'claimed') action.turn = undefined;
}

export function useTurn(action: Action): void {
  if (action.turn !== 'claimed') return;
  action.turn = 'used';
  action.onUsed?.();
}
